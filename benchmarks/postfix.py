"""Rates and CPU with a real Postfix, set up by `x400milter init`. Both queues are on disk. It needs root."""

import contextlib
import itertools
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.figures import table, verdict
from benchmarks.load import cpu_seconds, pids
from tests.support.environment import ROOT, children, wait_for
from tests.support.gateway import Gateway
from tests.support.machine import Machine
from tests.support.postfix import Postfix

MESSAGES, SESSIONS, ROUNDS = 2000, 10, 5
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
        self._smtp_source = self._partner("smtp-source", MESSAGES, SESSIONS)
        self._numbers = itertools.count(0, MESSAGES)
        self._partner("idle-milter", path := self._sockets / "idle.sock")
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
        self.postfix.reconfigure(f"postconf -e smtpd_milters={where}")

    def _cpu(self):
        (master,) = (
            pid for pid in pids(self.machine.pid) if Path(f"/proc/{pid}/comm").read_text() == "master\n"
        )
        engine = pids(self.gateway.processes["engine"])
        milter = children(self.gateway.processes["engine"].pid)[:1]  # it is forked first
        groups = {
            "Agent": [self.gateway.processes["agent"].pid],
            "Workers": [pid for pid in engine if pid not in milter],
            "Milter": milter,
            "Postfix": pids(master),
            "Source and sink": [each.pid for each in (self._sink, self._source, self._smtp_source)],
        }
        return {name: cpu_seconds(*group) for name, group in groups.items()}

    def _turn(self, source, wait, domain=""):
        """The rate, and the milliseconds of CPU for a mail."""
        print(next(self._numbers), domain, file=source.stdin)
        source.stdout.readline()
        before, start = self._cpu(), time.perf_counter()
        print(file=source.stdin)
        wait()
        rate = MESSAGES / (time.perf_counter() - start)
        return {"rate": rate} | {
            name: (now - before[name]) * 1000 / MESSAGES for name, now in self._cpu().items()
        }

    def _to_smtp_sink(self, source, domain=""):
        sink = self.machine.start(
            "smtp-sink", "-u", "nobody", "-M", str(MESSAGES), f"127.0.0.1:{_SINK_PORT}", "256"
        )
        wait_for(lambda: self.machine.listens(_SINK_PORT), "smtp-sink")
        result = self._turn(source, lambda: wait_for(lambda: not sink.is_running(), "smtp-sink", 300), domain)
        # smtp-sink exits without its last reply, so that mail would count in the next turn.
        wait_for(
            lambda: self.machine.sh("postsuper -d ALL") is not None and self.postfix.is_empty(), "Postfix"
        )
        return result

    def relay(self, milter=None):
        self._use_milter(milter)
        return self._to_smtp_sink(self._smtp_source, "a.example")

    def to_x400(self, milter=None):
        self._use_milter(milter)
        return self._turn(self._smtp_source, self._sink.stdout.readline, "b.example")

    def from_x400(self):
        self._use_milter(None)
        return self._to_smtp_sink(self._source)


WAYS = {
    "Postfix alone, relaying": Bench.relay,
    "Postfix, LMTP, gateway, P1": Bench.to_x400,
    "P1, gateway, Postfix": Bench.from_x400,
    "Postfix with an idle milter, relaying": lambda bench: bench.relay("idle"),
    "Postfix, milter in divert mode, gateway, P1": lambda bench: bench.to_x400("milter"),
}


def _gateway_cpu(turn):
    return turn["Agent"] + turn["Workers"] + turn["Milter"]


def main(rounds=ROUNDS):
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        bench = Bench(Path(folder), stack)
        turns = [[way(bench) for way in WAYS.values()] for _ in range(rounds)]
    medians = [
        {key: statistics.median(t[key] for t in way) for key in way[0]} for way in zip(*turns, strict=True)
    ]
    relay, outward, back, idle, divert = medians
    rows = [
        (name, f"{way['rate']:.0f}/s", *(f"{way[key]:.2f}" for key in way if key != "rate"))
        for name, way in zip(WAYS, medians, strict=True)
    ]
    table(("Rate, and ms of CPU for a mail", "Rate", *list(relay)[1:]), rows)
    ratios = [
        (
            "The gateway's CPU over Postfix's, to P1",
            *verdict(_gateway_cpu(outward) / relay["Postfix"], most=0.7),
        ),
        ("The same, from P1", *verdict(_gateway_cpu(back) / relay["Postfix"], most=0.7)),
        ("The rate over Postfix's, to P1", *verdict(outward["rate"] / relay["rate"], least=0.5)),
        ("The same, from P1", *verdict(back["rate"] / relay["rate"], least=0.5)),
        (
            "The rate in divert mode over an idle milter's",
            *verdict(divert["rate"] / idle["rate"], least=0.65),
        ),
    ]
    table(("Measure", "Ratio", "Aim", ""), ratios)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
