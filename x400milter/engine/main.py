"""The engine's first process: it opens the sockets, and keeps the workers and the milter running."""

import contextlib
import gc
import logging
import os
import signal
import time
from functools import partial

from x400milter.base.errors import Error
from x400milter.config.load import load
from x400milter.config.reload import restart_warnings
from x400milter.config.root import Config
from x400milter.config.values import UnixSocket
from x400milter.directory.mapping.context import open_context
from x400milter.engine.children import SIGNALS, Children
from x400milter.engine.lmtp.entrance import Entrance
from x400milter.engine.lmtp.sockets import listen, lmtp_endpoint, wait_for_listener
from x400milter.engine.smtp.relay import tls_context
from x400milter.engine.worker import STOP_SECONDS, run_worker
from x400milter.runtime import logs, service, watchdog
from x400milter.runtime.extras import require_extra
from x400milter.x400.p1 import apdu as p1
from x400milter.x400.p2 import content as p2

log = logging.getLogger(__name__)

# Blocked in each child until it can heed it. The milter reloads on it, and a worker makes way for a new one.
_RELOAD = signal.SIGUSR1


def _workers(config: Config, entrance: Entrance) -> Children:
    context = open_context(config)
    tls_context(config.mail)  # a bad file stops the start, and not each worker in turn
    job = partial(run_worker, config, context, entrance, _RELOAD)
    return Children("worker", job, config.mail.workers or os.process_cpu_count() or 1)


def _milter(config: Config, entrance: Entrance) -> Children:
    endpoint = config.mail.milter
    if endpoint:
        require_extra("milter", f"{config.path}: mail.milter:")
        listen(endpoint, "mail.milter").close()  # libmilter opens it again, but would not say what is wrong

    return Children("milter", partial(_run_milter, config, config, entrance), 1 if endpoint else 0)


def _run_milter(started_with: Config, config: Config, entrance: Entrance) -> None:
    from x400milter.engine.milter import run_milter

    entrance.close()
    assert started_with.mail.milter
    run_milter(config, started_with.mail.milter, lmtp_endpoint(started_with), _RELOAD)


def _freeze() -> None:
    """Before children are forked, or the collector of each would copy the pages that they share."""
    gc.unfreeze()
    gc.collect()  # the tables of workers that have ended
    gc.freeze()


def _reload(started_with: Config, entrance: Entrance, milter: Children) -> Children | None:
    """The new workers, unless the configuration is wrong."""
    try:
        config = load(started_with.path)
        warnings = restart_warnings("engine", started_with, config)
        workers = _workers(config, entrance)
    except Error as error:
        log.error("the old configuration stays in force: %s", error)
        return None
    _freeze()
    milter.job = partial(_run_milter, started_with, config, entrance)
    milter.send(_RELOAD)
    log.info("reloaded %s", config.path)
    for warning in warnings:
        log.warning("%s", warning)
    return workers


def run(config: Config) -> None:
    """Until SIGTERM or SIGINT. On SIGHUP new workers, with the files read again, relieve the old ones."""
    logs.start("engine", config.log)
    service.state_dir(config)
    signal.pthread_sigmask(signal.SIG_BLOCK, {*SIGNALS, _RELOAD})
    endpoint = lmtp_endpoint(config)
    entrance = Entrance(listen(endpoint, "mail.lmtp"))
    generations = [_workers(config, entrance)]
    milter = _milter(config, entrance)
    p1.compile_modules()
    p2.compile_modules()
    _freeze()
    milter.fill()
    generations[0].fill()
    log.info("LMTP on %s", endpoint)
    if config.mail.milter:
        wait_for_listener(config.mail.milter, "mail.milter")
        log.info("milter on %s, in %s mode", config.mail.milter, config.mail.milter_mode)
    service.notify("READY=1")
    signal.setitimer(signal.ITIMER_REAL, watchdog.LOOK_SECONDS, watchdog.LOOK_SECONDS)
    number: int = signal.SIGCHLD
    while number not in (signal.SIGTERM, signal.SIGINT):
        if number == signal.SIGHUP and (workers := _reload(config, entrance, milter)):
            generations[-1].dismiss(_RELOAD)
            generations.append(workers)
        watchdog.feed()
        for children in (milter, *generations):
            if number == signal.SIGALRM:
                children.kill_frozen()
            children.reap()
            children.fill()
        generations = [workers for workers in generations if not workers.gone]
        number = signal.sigwait(SIGNALS)

    entrance.close()
    for workers in generations:
        workers.dismiss(signal.SIGTERM)
        workers.send(signal.SIGCONT)  # a stopped process would not see it
    deadline = time.monotonic() + STOP_SECONDS + 2
    for workers in generations:
        workers.wait(deadline)
    # The milter has had its last answers by now, and libmilter takes five seconds to heed SIGTERM.
    for children in (milter, *generations):
        children.dismiss(signal.SIGKILL)
        children.wait(time.monotonic() + STOP_SECONDS)
    for opened in (endpoint, config.mail.milter):
        if isinstance(opened, UnixSocket):
            with contextlib.suppress(OSError):
                opened.path.unlink()
    log.info("stopped")
