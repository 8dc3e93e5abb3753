"""What was sent, what arrived, and whether the two agree."""

import hashlib
import re
from collections import Counter, defaultdict

from chaos.excuses import Copy, Excuses

_NUMBER = re.compile(rb"<order\.(\d+)@")
_FAILED = re.compile(rb"(?i)^Final-Recipient:[^\r]*?(?:;\s*|/S=)(\w+)[@/]", re.M)


def digest_of_body(content):
    return hashlib.sha1(content.partition(b"\r\n\r\n")[2].rstrip()).digest()


class Ledger:
    def __init__(self):
        self.sent = {}  # by number: the sending site, the receiving site, and the users written to
        self.submissions = Counter()  # by number and user: how often the whole mail was handed over
        self.bodies = {}  # by number, a digest
        self.excuses = Excuses()
        self.wrongs = []

    def _arrivals(self, sites):
        """Each delivery and each report, by number and user."""
        found = defaultdict(lambda: ([], []))
        for host in (host for site in sites for host in site.hosts):
            for place, mail in enumerate(host.relay.received):
                copy = Copy(host, place)
                if not (number := _NUMBER.search(mail.content)):
                    self.wrongs.append(f"{host.name} got a mail that nobody sent: {mail.content[:300]}")
                elif mail.sender:
                    for recipient in mail.recipients:
                        found[int(number[1]), recipient.partition("@")[0]][0].append(copy)
                    if digest_of_body(mail.content) != self.bodies[int(number[1])]:
                        self.wrongs.append(f"message {number[1]} arrived changed")
                else:
                    for user in _FAILED.findall(mail.content):
                        found[int(number[1]), user.decode()][1].append(copy)
        return found

    def balance(self, sites):
        """A sentence. Whatever does not agree is added to `wrongs`."""
        found, totals, repeats = self._arrivals(sites), [0, 0], Counter()
        for number, (source, destination, users) in self.sent.items():
            for user in users:
                deliveries, reports = found.pop((number, user), ((), ()))
                bounces = user == "nobody"
                due, undue, site = (
                    (reports, deliveries, source) if bounces else (deliveries, reports, destination)
                )
                if undue or {copy.host.name for copy in due} != {site}:
                    self.wrongs.append(
                        f"message {number} for {user}: deliveries {deliveries}, reports {reports}"
                    )
                    continue
                totals[bounces] += 1
                repeats[site] += len(due) - 1
                # A mail that is handed over again after it has bounced counts as sent on purpose.
                if not self.excuses.cover(due, self.submissions[number, user] if bounces else 1):
                    self.wrongs.append(f"message {number} for {user} came twice for no reason: {due}")
        self.wrongs += [f"message {number} was never for {user}" for number, user in found]
        delivered, reported = totals
        repeated = " and ".join(f"{repeats[site.name]} at {site.name}" for site in sites)
        return (
            f"{delivered} delivered, {reported} reported, repeats {repeated}"
            f" (the faults could explain {self.excuses.most}), {len(self.wrongs)} wrong"
        )
