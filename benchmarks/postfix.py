"""Throughput with a real Postfix, set up by `x400milter init`. Both queues are on disk. It needs root."""

import contextlib
import itertools
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.figures import in_turns, table, verdict
from tests.support.environment import ROOT, wait_for
from tests.support.gateway import Gateway
from tests.support.machine import Machine
from tests.support.postfix import Postfix

MESSAGES, SESSIONS, ROUNDS = 3000, 10, 5
_SINK_PORT, _SOCKETS = 2600, "/var/spool/postfix/x400milter"


class Bench:
    def __init__(self, folder, stack):
        self.machine = machine = stack.enter_context(Machine(folder))
        (folder / "spool").mkdir()
        machine.sh(f"mount --bind {folder}/spool /var/spool")
        self.postfix = Postfix(machine, _SINK_PORT)
        machine.sh(
            "x400milter init --mta postfix --domain b.example --or-address /C=GB/ >init.sh; sh init.sh"
        )
        machine.sh("postconf -e 'relay_domains = b.example, a.example' milter_default_action=tempfail")
        stack.enter_context(machine.network())
        self._stack = stack
        self._sockets = folder / "spool/postfix/x400milter"
        self.gateway = gateway = stack.enter_context(Gateway(folder, "a", relay_port=10400))
        gateway.add_peer("b", 10102)
        gateway.settings["queue"] = {}
        gateway.settings["mail"].update(
            workers=0,
            lmtp=f"unix:{self._sockets}/lmtp.sock",
            milter=f"unix:{self._sockets}/milter.sock",
            milter_mode="divert",
        )
        gateway.start()
        self._sink = self._partner("p1-sink", "b", 10102, MESSAGES)
        self._sink.stdout.readline()
        self._source = self._partner("p1-source", Gateway(folder, "b").write(), gateway.p1_port, MESSAGES)
        self._numbers = itertools.count(0, MESSAGES)
        for kind in ("idle", "blind"):
            path = self._sockets / f"{kind}.sock"
            self._partner("idle-milter", path, kind)
            wait_for(path.exists, "a milter")
            path.chmod(0o660)

    def _partner(self, *arguments):
        call = [sys.executable, "-m", "benchmarks.partners", *map(str, arguments)]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        process = self._stack.enter_context(subprocess.Popen(call, cwd=ROOT, text=True, bufsize=1, **pipes))
        self._stack.callback(process.kill)
        return process

    def _use_milter(self, name):
        wait_for(self.postfix.is_empty, "Postfix's queue to empty")
        where = f"unix:x400milter/{name}.sock" if name else ""
        self.machine.sh(
            f"postconf -e smtpd_milters={where}; touch -d -1min /etc/postfix/*.cf; postfix reload"
        )
        time.sleep(1)

    def _send(self, recipient):
        self.machine.sh(
            f"smtp-source -d -s {SESSIONS} -m {MESSAGES} -l 4096 -f ann@a.example -t {recipient} 127.0.0.1:25"
        )

    @contextlib.contextmanager
    def _smtp_sink(self):
        sink = self.machine.start(
            "smtp-sink", "-u", "nobody", "-M", str(MESSAGES), f"127.0.0.1:{_SINK_PORT}", "256"
        )
        wait_for(lambda: self.machine.listens(_SINK_PORT), "smtp-sink")
        yield
        wait_for(lambda: not sink.is_running(), "smtp-sink to have all", 300)

    def _forget_the_last(self):
        """smtp-sink exits without its last reply, so that mail would count in the next run."""
        rate = MESSAGES / (time.perf_counter() - self._start)
        wait_for(
            lambda: self.machine.sh("postsuper -d ALL") is not None and self.postfix.is_empty(), "Postfix"
        )
        return rate

    def relay(self, milter=None):
        self._use_milter(milter)
        with self._smtp_sink():
            self._start = time.perf_counter()
            self._send("ann@a.example")
        return self._forget_the_last()

    def to_x400(self, milter=None):
        self._use_milter(milter)
        start = time.perf_counter()
        self._send("bob@b.example")
        self._sink.stdout.readline()
        return MESSAGES / (time.perf_counter() - start)

    def from_x400(self):
        self._use_milter(None)
        print(next(self._numbers), file=self._source.stdin)
        self._source.stdout.readline()
        with self._smtp_sink():
            self._start = time.perf_counter()
            print(file=self._source.stdin)
        return self._forget_the_last()


def main():
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        bench = Bench(Path(folder), stack)
        rates = in_turns(
            ROUNDS,
            relay=bench.relay,
            lmtp=bench.to_x400,
            back=bench.from_x400,
            idle=lambda: bench.relay("idle"),
            blind=lambda: bench.relay("blind"),
            divert=lambda: bench.to_x400("milter"),
        )
    rows = [
        (
            what,
            f"{rates[ours]:.0f}/s",
            f"{rates[theirs]:.0f}/s",
            *verdict(rates[ours] / rates[theirs], least=least),
        )
        for what, ours, theirs, least in (
            ("smtp-source, Postfix, LMTP, gateway, P1 sink", "lmtp", "relay", 0.4),
            ("P1 source, gateway, Postfix, smtp-sink", "back", "relay", 0.4),
            ("smtp-source, Postfix, milter in divert mode, gateway, P1 sink", "divert", "idle", 0.6),
            ("The same, beside a milter that is not even shown the mail", "divert", "blind", 0.6),
        )
    ]
    table(("4 KB mail", "Ours", "Baseline", "Ratio", "Aim", ""), rows)


if __name__ == "__main__":
    main()
