"""The mail system behind one host. It knows which of the host's workers gave it each mail.

A worker that dies can have left only its last few deliveries unrecorded. So the order of arrival says which
may be repeated, and no clock is needed, however busy the machine is.
"""

import contextlib
import threading

from tests.support.smtp_sink import SmtpSink


class _Arrivals(list):
    def __init__(self, session):
        self._session = session

    def append(self, mail):
        mail.generation = self._session.generation
        super().append(mail)


class Relay(SmtpSink):
    """A generation is the workers between two kills."""

    def __init__(self):
        super().__init__(replies={"^RCPT TO:<nobody@": "550 5.1.1 no such mailbox"})
        self._generation, self._greeting = 0, threading.Lock()
        self._session = threading.local()  # each connection has a thread
        self.received = _Arrivals(self._session)

    def reply_to(self, line):
        if line.upper().startswith("EHLO"):
            with self._greeting:
                self._session.generation = self._generation
        return super().reply_to(line)

    @contextlib.contextmanager
    def end_of_generation(self):
        """Kill all workers inside this. Their successors are greeted only after it."""
        with self._greeting:
            yield self._generation
            self._generation += 1
