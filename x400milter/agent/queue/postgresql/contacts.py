"""Shares the back-off of each peer among the agents, so that a dead peer is tried once for the whole site."""

import msgspec
from msgspec.structs import replace

from x400milter.agent.queue.model import MAIL, UNROUTED
from x400milter.agent.queue.postgresql.session import Session
from x400milter.agent.queue.store import Agent
from x400milter.link.messages import Contact

_CONTACT_SECONDS = 1.0  # how far the shared time of the last contact may lag


class SharedContacts:
    def __init__(self, session: Session) -> None:
        self._session = session
        self._shared: dict[str, Contact] = {}

    async def publish(self, agent: Agent) -> bool:
        """Write what this agent has learnt. True if there was anything."""
        changed = {}
        for hop, contact in agent.contacts().items():
            shared = self._shared.get(hop, Contact())
            recent = contact.last_contact < shared.last_contact + _CONTACT_SECONDS
            same = recent and replace(contact, last_contact=shared.last_contact) == shared
            if not same and hop not in (MAIL, UNROUTED):  # each agent has its own engines
                changed[hop] = contact
        for hop, contact in changed.items():
            query = "INSERT INTO contacts VALUES (?1, ?2) ON CONFLICT (hop) DO UPDATE SET contact = ?2"
            await self._session.query(query, hop, msgspec.json.encode(contact).decode())
            self._shared[hop] = contact
        return bool(changed)

    async def adopt(self, agent: Agent) -> None:
        for hop, text in await self._session.query("SELECT hop, contact FROM contacts"):
            if (contact := msgspec.json.decode(text, type=Contact)) != self._shared.get(hop):
                self._shared[hop] = contact
                agent.adopt_contact(hop, contact)
