"""What was sent, what arrived, and whether the two agree."""

import hashlib
import re
from collections import Counter, defaultdict

_NUMBER = re.compile(rb"<order\.(\d+)@")
_FAILED = re.compile(rb"(?i)^Final-Recipient:[^\r]*?(?:;\s*|/S=)(\w+)[@/]", re.M)
_SLACK = 3.0  # seconds for which a busy sink may not yet have read what a killed worker wrote
_UNRECORDED = (
    5.0  # seconds for which a worker may keep an outcome, while the agent is frozen or its disk full
)


def digest_of_body(content):
    return hashlib.sha1(content.partition(b"\r\n\r\n")[2].rstrip()).digest()


class Ledger:
    def __init__(self):
        self.sent = {}  # by number: the sending site, the receiving site, and the users written to
        self.retried = set()  # the numbers that were handed over again after a lost answer
        self.bodies = {}  # by number, a digest
        self._outages = defaultdict(list)  # by site
        self._agent_absences = defaultdict(list)
        self.wrongs = []

    def note_outage(self, site, start, end):
        """A time in which an outcome of the relay could not reach the queue: the manual allows a repeat."""
        self._outages[site].append((start, end))

    def note_agent_absence(self, site, start, end):
        """That excuses nothing, but a worker that dies then may have kept outcomes since `start`."""
        self._agent_absences[site].append((start, end))

    def _unrecorded_since(self, site, outage):
        since = outage - _UNRECORDED
        for start, end in sorted(self._agent_absences[site], reverse=True):
            if start < outage and since <= end:
                since = min(since, start - _SLACK)
        return since

    def _arrivals(self, sites):
        """The site and time of each delivery and of each report, by number and user."""
        found = defaultdict(lambda: ([], []))
        for site in sites:
            for mail in site.sink.received:
                if not (number := _NUMBER.search(mail.content)):
                    self.wrongs.append(f"{site.name} got a mail that nobody sent: {mail.content[:300]}")
                elif mail.sender:
                    for recipient in mail.recipients:
                        found[int(number[1]), recipient.partition("@")[0]][0].append((site.name, mail.time))
                    if digest_of_body(mail.content) != self.bodies[int(number[1])]:
                        self.wrongs.append(f"message {number[1]} arrived changed")
                else:
                    for user in _FAILED.findall(mail.content):
                        found[int(number[1]), user.decode()][1].append((site.name, mail.time))
        return found

    def _is_excused(self, site, arrived):
        """Whether the delivery was made just before an outage, or in it."""
        return any(
            self._unrecorded_since(site, start) <= arrived <= end + _SLACK
            for start, end in self._outages[site]
        )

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
                if undue or {name for name, _ in due} != {site}:
                    self.wrongs.append(
                        f"message {number} for {user}: deliveries {deliveries}, reports {reports}"
                    )
                    continue
                totals[bounces] += 1
                for first in due[:-1]:
                    repeats[site] += 1
                    # A mail that is handed over again after it has bounced counts as sent on purpose.
                    if not (self._is_excused(*first) or (bounces and number in self.retried)):
                        self.wrongs.append(f"message {number} for {user} came twice for no reason: {due}")
        self.wrongs += [f"message {number} was never for {user}" for number, user in found]
        delivered, reported = totals
        repeated = " and ".join(f"{repeats[site.name]} at {site.name}" for site in sites)
        return f"{delivered} delivered, {reported} reported, repeats {repeated}, {len(self.wrongs)} wrong"
