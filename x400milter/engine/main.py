"""The engine's first process: it opens the sockets, and keeps the workers and the milter running."""

import contextlib
import gc
import importlib.util
import logging
import os
import signal
import socket
import time
from collections.abc import Callable
from functools import partial

from x400milter.base.errors import ConfigError, Error
from x400milter.config.load import load
from x400milter.config.reload import restart_warnings
from x400milter.config.root import Config
from x400milter.config.values import UnixSocket
from x400milter.directory.mapping.context import open_context
from x400milter.engine.lmtp.sockets import listen, lmtp_endpoint, wait_for_listener
from x400milter.engine.smtp.relay import tls_context
from x400milter.engine.worker import STOP_SECONDS, run_worker
from x400milter.runtime import logs, service
from x400milter.x400.p1 import apdu as p1
from x400milter.x400.p2 import content as p2

log = logging.getLogger(__name__)

_SIGNALS = {signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGCHLD}
_RELOAD_MILTER = signal.SIGUSR1
_SHORTEST_LIFE_SECONDS = 1.0  # a child that dies at once is not replaced faster than this

_Job = Callable[[], None]


class _Children:
    """Processes that do one job. Forked, so that they share the tables and the compiled ASN.1."""

    def __init__(self, name: str, job: _Job, count: int) -> None:
        self._name = name
        self.job = job
        self._wanted = count
        self._started: dict[int, float] = {}

    def fill(self) -> None:
        while len(self._started) < self._wanted:
            self._started[self._fork()] = time.monotonic()

    def _fork(self) -> int:
        parent = os.getpid()
        if pid := os.fork():
            return pid
        try:
            service.die_with_parent()
            signal.signal(signal.SIGHUP, signal.SIG_IGN)
            signal.signal(signal.SIGINT, signal.SIG_DFL)
            signal.pthread_sigmask(signal.SIG_UNBLOCK, _SIGNALS)
            if os.getppid() == parent:
                self.job()
            os._exit(0)
        except BaseException:
            log.exception("the %s failed", self._name)
        finally:
            os._exit(1)

    def reap(self) -> None:
        for pid in list(self._started):
            ended, status = os.waitpid(pid, os.WNOHANG)
            if not ended:
                continue
            lived = time.monotonic() - self._started.pop(pid)
            if self._wanted:
                code = os.waitstatus_to_exitcode(status)
                log.error("the %s %d ended with status %d; starting another", self._name, pid, code)
                time.sleep(max(0.0, _SHORTEST_LIFE_SECONDS - lived))

    def dismiss(self, how: signal.Signals) -> None:
        self._wanted = 0
        self.send(how)

    def send(self, number: signal.Signals) -> None:
        for pid in self._started:
            os.kill(pid, number)

    def wait(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        self.reap()
        while self._started and signal.sigtimedwait({signal.SIGCHLD}, max(0.0, deadline - time.monotonic())):
            self.reap()

    @property
    def gone(self) -> bool:
        return not (self._wanted or self._started)


def _workers(config: Config, listener: socket.socket) -> _Children:
    context = open_context(config)
    tls_context(config.mail)  # a bad file stops the start, and not each worker in turn
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return _Children("worker", lambda: run_worker(config, context, listener), config.mail.workers or cores)


def _milter(config: Config, listener: socket.socket) -> _Children:
    endpoint = config.mail.milter
    if endpoint:
        if not importlib.util.find_spec("Milter"):
            raise ConfigError(f"{config.path}: mail.milter: needs pymilter; install x400milter[milter]")
        listen(endpoint, "mail.milter").close()  # libmilter opens it again, but would not say what is wrong

    return _Children("milter", partial(_run_milter, config, config, listener), 1 if endpoint else 0)


def _run_milter(started_with: Config, config: Config, listener: socket.socket) -> None:
    from x400milter.engine.milter import run_milter

    listener.close()
    assert started_with.mail.milter
    run_milter(config, started_with.mail.milter, lmtp_endpoint(started_with), _RELOAD_MILTER)


def _reload(started_with: Config, listener: socket.socket, milter: _Children) -> _Children | None:
    """The new workers, unless the configuration is wrong."""
    try:
        config = load(started_with.path)
        warnings = restart_warnings("engine", started_with, config)
        workers = _workers(config, listener)
    except Error as error:
        log.error("the old configuration stays in force: %s", error)
        return None
    milter.job = partial(_run_milter, started_with, config, listener)
    milter.send(_RELOAD_MILTER)
    log.info("reloaded %s", config.path)
    for warning in warnings:
        log.warning("%s", warning)
    return workers


def run(config: Config) -> None:
    """Until SIGTERM or SIGINT. On SIGHUP new workers, with the files read again, relieve the old ones."""
    logs.start("engine", config.log)
    service.state_dir(config)
    signal.pthread_sigmask(signal.SIG_BLOCK, {*_SIGNALS, _RELOAD_MILTER})
    endpoint = lmtp_endpoint(config)
    listener = listen(endpoint, "mail.lmtp")
    generations = [_workers(config, listener)]
    milter = _milter(config, listener)
    p1.compile_modules()
    p2.compile_modules()
    gc.freeze()  # or each child's collector would copy the pages that they share
    milter.fill()
    generations[0].fill()
    log.info("LMTP on %s", endpoint)
    if config.mail.milter:
        wait_for_listener(config.mail.milter, "mail.milter")
        log.info("milter on %s, in %s mode", config.mail.milter, config.mail.milter_mode)
    service.notify("READY=1")
    number: int = signal.SIGCHLD
    while number not in (signal.SIGTERM, signal.SIGINT):
        if number == signal.SIGHUP and (workers := _reload(config, listener, milter)):
            generations[-1].dismiss(signal.SIGTERM)
            generations.append(workers)
        for children in (milter, *generations):
            children.reap()
            children.fill()
        generations = [workers for workers in generations if not workers.gone]
        number = signal.sigwait(_SIGNALS)

    listener.close()
    generations[-1].dismiss(signal.SIGTERM)
    for workers in generations:
        workers.wait(STOP_SECONDS + 2)
    # The milter has had its last answers by now, and libmilter takes five seconds to heed SIGTERM.
    for children in (milter, *generations):
        children.dismiss(signal.SIGKILL)
        children.wait(STOP_SECONDS)
    for opened in (endpoint, config.mail.milter):
        if isinstance(opened, UnixSocket):
            with contextlib.suppress(OSError):
                opened.path.unlink()
    log.info("stopped")
