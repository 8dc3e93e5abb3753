"""One target under atheris. A finding is saved and the run goes on, so that it hides no other."""

import importlib
import json
import os
import signal
import sys
import time
import traceback
from pathlib import Path
from random import Random

import atheris

from fuzz.mutation import mutate_ber

LONGEST_INPUT = 16_384
CPU_SECONDS_AN_INPUT = 3
NETWORK_EVENTS = frozenset({"socket.connect", "socket.sendto", "socket.getaddrinfo", "socket.gethostbyname"})


class TooSlow(BaseException):
    """Not an Exception, so that the code under test cannot swallow it."""


def _too_slow(number, frame):
    raise TooSlow(f"one input took over {CPU_SECONDS_AN_INPUT} seconds of CPU time")


def _forbid_network(event, arguments):
    if event in NETWORK_EVENTS:
        raise AssertionError(f"a parser tried {event}")


class Campaign:
    """It ends after so many seconds of CPU, so that a busy machine does not thin it."""

    def __init__(self, check, folder, cpu_seconds):
        self._check, self._folder, self._cpu_seconds = check, folder, cpu_seconds
        self._executions, self._findings = 0, set()
        self._began, self._cpu_began = time.monotonic(), time.process_time()

    def try_input(self, data):
        self._executions += 1
        signal.setitimer(signal.ITIMER_VIRTUAL, CPU_SECONDS_AN_INPUT)
        try:
            self._check(data)
        except (Exception, TooSlow) as error:
            signal.setitimer(signal.ITIMER_VIRTUAL, 0)
            self._keep(data, error)
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        if time.process_time() - self._cpu_began >= self._cpu_seconds:
            self._save_tally()
            os._exit(0)  # libFuzzer would take an exception for a crash

    def _keep(self, data, error):
        frames = traceback.extract_tb(error.__traceback__)
        ours = [frame for frame in frames if "/x400milter/" in frame.filename or "/fuzz/" in frame.filename]
        kind = f"{type(error).__name__}-{Path(ours[-1].filename).stem}-{ours[-1].lineno}"
        path = self._folder / "findings" / f"{kind}.input"
        if kind not in self._findings or len(data) < path.stat().st_size:
            self._findings.add(kind)
            path.write_bytes(data)
            path.with_suffix(".txt").write_text("".join(traceback.format_exception(error)), errors="replace")

    def _save_tally(self):
        figures = [
            round(time.monotonic() - self._began),
            round(time.process_time() - self._cpu_began),
            self._executions,
            len(self._findings),
        ]
        (self._folder / "tally.json").write_text(json.dumps(figures))


def _ber_mutator(data, longest, seed):
    def mutate_octets(octets):
        return atheris.Mutate(octets, len(octets) + 64)

    chance = Random(seed)
    return (mutate_ber(data, chance, mutate_octets) if chance.random() < 0.8 else mutate_octets(data))[
        :longest
    ]


def main(name, seconds, folder):
    with atheris.instrument_imports(include=["x400milter"]):
        target = importlib.import_module(f"fuzz.targets.{name}")
    corpus, findings = folder / "corpus", folder / "findings"
    corpus.mkdir(exist_ok=True)
    findings.mkdir(exist_ok=True)
    for old in findings.iterdir():  # tried again, and found again unless mended
        old.rename(corpus / f"finding-{old.name}") if old.suffix == ".input" else old.unlink()
    for number, seed in enumerate(target.seeds()):
        (corpus / f"seed-{number}").write_bytes(seed)
    signal.signal(signal.SIGVTALRM, _too_slow)
    sys.addaudithook(_forbid_network)
    options = [f"-max_len={LONGEST_INPUT}", f"-artifact_prefix={folder}/"]
    mutator = {"custom_mutator": _ber_mutator} if getattr(target, "IS_BER", False) else {}
    campaign = Campaign(target.check, folder, seconds)
    atheris.Setup([name, str(corpus), *options], campaign.try_input, **mutator)
    atheris.Fuzz()


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), Path(sys.argv[3]))
