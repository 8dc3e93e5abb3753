"""What was sent, what arrived, and whether the two agree."""

import itertools
import re
from collections import defaultdict

_NUMBER = re.compile(rb"<order\.(\d+)@")
_FAILED = re.compile(rb"(?i)^Final-Recipient:[^\r]*?(?:;\s*|/S=)(\w+)[@/]", re.M)
_SLACK = 3.0  # seconds for which a busy sink may not yet have read what a killed worker wrote


class Ledger:
    def __init__(self):
        self.sent = {}  # by number: the sending site, the receiving site, and the users written to
        self.retried = set()  # the numbers that were handed over again after a lost answer
        self.engine_kills = defaultdict(list)  # times, by site
        self.wrongs = []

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
                    if not mail.content.rstrip().endswith(b"End of order %b." % number[1]):
                        self.wrongs.append(f"message {number[1]} arrived changed")
                else:
                    for user in _FAILED.findall(mail.content):
                        found[int(number[1]), user.decode()][1].append((site.name, mail.time))
        return found

    def _is_excused(self, first, second):
        """The manual allows a repeat if a worker died after the relay's 250, before the agent knew."""
        return any(first[1] - _SLACK <= kill <= second[1] for kill in self.engine_kills[first[0]])

    def balance(self, sites):
        """A sentence. Whatever does not agree is added to `wrongs`."""
        found, totals, repeats = self._arrivals(sites), [0, 0], 0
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
                for first, second in itertools.pairwise(due):
                    repeats += 1
                    # A mail that is handed over again after it has bounced counts as sent on purpose.
                    if not (self._is_excused(first, second) or (bounces and number in self.retried)):
                        self.wrongs.append(f"message {number} for {user} came twice for no reason: {due}")
        self.wrongs += [f"message {number} was never for {user}" for number, user in found]
        delivered, reported = totals
        return f"{delivered} delivered, {reported} reported, {repeats} repeats, {len(self.wrongs)} wrong"
