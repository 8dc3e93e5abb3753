"""The faults. Each does its harm, and undoes it after some seconds."""

import contextlib
import os
import signal
import time
from functools import partial

from tests.support.environment import children
from x400milter.agent.queue.postgresql.session import LEASE_SECONDS


def _workers(host):
    return children(host.processes["engine"].pid)


def _signal(pids, number):
    for pid in pids:
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, number)


def kill(site, host, role, ledger, seconds):
    if role == "engine":
        with _death_of_workers(host, ledger):
            host.stop(role, how=signal.SIGKILL)
        time.sleep(seconds / 2)
        host.start(role)
        return
    with _absence(site, [host], ledger):
        host.stop(role, how=signal.SIGKILL)
        ledger.excuses.note_dead_agent(host, len(host.relay.received))
        time.sleep(seconds / 2)
        host.start(role)


@contextlib.contextmanager
def _death_of_workers(host, ledger):
    with host.relay.end_of_generation() as generation:
        workers = _workers(host)
        yield workers
    ledger.excuses.note_dead_workers(host, generation, len(workers))


@contextlib.contextmanager
def _absence(site, hosts, ledger):
    """From the database. The lease may be half over when it begins."""
    started, arrived = time.monotonic(), [len(host.relay.received) for host in hosts]
    yield
    if site.shares_queue and time.monotonic() - started > LEASE_SECONDS / 2:
        for host, count in zip(hosts, arrived, strict=True):
            ledger.excuses.note_lost_lease(host, count)


def restart(host, role, ledger, seconds):
    if (codes := host.stop(role)) != [0]:
        ledger.wrongs.append(f"the {role} of {host.name} stopped with {codes}")
    host.start(role)


def kill_worker(host, ledger, seconds):
    with _death_of_workers(host, ledger) as workers:
        _signal(workers, signal.SIGKILL)


def freeze_past_the_lease(site, host, ledger, seconds):
    with _absence(site, [host], ledger):
        freeze(host, "agent", LEASE_SECONDS + 4 * seconds + 1)


def lose_primary(site, ledger):
    with _absence(site, site.hosts, ledger):
        site.lose_primary()


def freeze(host, role, seconds):
    pids = _workers(host) if role == "engine" else [host.processes[role].pid]
    _signal(pids, signal.SIGSTOP)
    time.sleep(seconds)
    _signal(pids, signal.SIGCONT)


def reload(host, role, seconds):
    host.processes[role].send_signal(signal.SIGHUP)


def fill_disk(site, seconds):
    """Like a runaway log, it also takes whatever is freed meanwhile."""
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        site.disk.fill()
        time.sleep(0.02)
    site.disk.empty()


def cut(proxy, seconds):
    proxy.cut()


def cut_database(site, seconds):
    for proxy in site.database_proxies:
        proxy.cut()


def faults_of(site, ledger):
    """Each as its name, its weight, what no other fault may use meanwhile, and its function."""
    yield "cut connections", 22, site.proxy, partial(cut, site.proxy)
    if site.shares_queue:
        yield "cut database connections", 20, site.primary, partial(cut_database, site)
        for host in site.hosts:
            yield (
                "freezes past the lease",
                1,
                (host, "agent"),
                partial(freeze_past_the_lease, site, host, ledger),
            )
    else:
        yield "full disks", 10, site.disk, partial(fill_disk, site)
    for host in site.hosts:
        yield "kills of a worker", 8, (host, "engine"), partial(kill_worker, host, ledger)
        for role, kills in (("agent", 10), ("engine", 3)):
            yield f"kills of an {role}", kills, (host, role), partial(kill, site, host, role, ledger)
            yield "restarts", 1, (host, role), partial(restart, host, role, ledger)
            yield f"freezes of an {role}", 10, (host, role), partial(freeze, host, role)
            yield "reloads", 10, (host, role), partial(reload, host, role)
