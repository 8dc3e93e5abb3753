"""Makes one agent at a time the P_Mul node."""

from collections.abc import Callable, Collection

from x400milter.agent.queue.database import Database, Sql
from x400milter.agent.queue.postgresql.schema import LOCK_CLASS, NODE_LOCK
from x400milter.agent.queue.postgresql.session import News, Session
from x400milter.base.errors import Unavailable
from x400milter.runtime.tasks import Tasks

_KEY = (LOCK_CLASS, NODE_LOCK)


class SharedNode:
    """See `pmul_store.NodeLock`."""

    is_shared = True

    def __init__(self, session: Session, database: Database, tasks: Tasks, freed: Callable[[], None]) -> None:
        self._session, self._database, self._tasks, self._freed = session, database, tasks, freed
        self._term: int | None = None
        self._joins = 0

    @property
    def held(self) -> bool:
        return self._term is not None and self._joins == self._session.joins and self._session.is_live

    async def take(self) -> bool:
        def begin_term(db: Sql) -> int:
            query = "UPDATE pmul_term SET term = term + 1, agent = ? RETURNING term"
            (term,) = db.execute(query, (self._session.agent,)).fetchone()
            # The last holder's leases would outlast its lock by some seconds.
            begun = "id IN (SELECT transfer FROM pmul_destinations)"
            db.execute(
                f"UPDATE transfers SET agent = NULL WHERE {begun} AND agent <> ?", (self._session.agent,)
            )
            return int(term)

        joins = self._session.joins
        if not (self.held or await self._tasks.shielded(self._session.try_lock(_KEY))):
            return False
        if not self.held:
            try:
                self._term, self._joins = await self._database.write(begin_term), joins
            except BaseException:
                self.leave()
                raise
            self._freed()
        return True

    def leave(self) -> None:
        self._term = None
        self._tasks.start(self._session.unlock(_KEY))

    def fence(self) -> Callable[[Sql], None]:
        term = self._term

        def check(db: Sql) -> None:
            if not db.execute("SELECT 1 FROM pmul_term WHERE term = ? FOR SHARE", (term,)).fetchall():
                raise Unavailable("another agent has become the P_Mul node")

        return check

    async def announce_silence(self, nodes: Collection[int], silent: bool) -> None:
        await self._tasks.shielded(self._session.tell(News(silence=(list(nodes), silent))))
