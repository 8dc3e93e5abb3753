"""The two kinds of site. Each reaches its P1 peer through a proxy."""

import contextlib
import json
import time

from chaos.proxy import Proxy
from chaos.relay import Relay
from tests.support.gateway import Gateway
from tests.support.postgresql import Postgres, url_of
from tests.support.small_disk import small_disk

_DISK_MEGABYTES = 128


class Host(Gateway):
    def __init__(self, folder, name, stack):
        self.relay = stack.enter_context(Relay())
        super().__init__(folder, name, self.relay.port)

    def write(self):
        """Only once, so that a restart never meets a half-written file."""
        return self.config_path if self.config_path.exists() else super().write()


class Site:
    """One host, with its queue on a small disk."""

    shares_queue = False

    def __init__(self, folder, name, stack):
        self.name, self.domain = name, f"{name}.example"
        self.hosts = self.make_hosts(folder, stack)
        self.proxy = stack.enter_context(contextlib.closing(Proxy(*(host.p1_port for host in self.hosts))))

    def make_hosts(self, folder, stack):
        host = Host(folder, self.name, stack)
        self.disk = stack.enter_context(small_disk(host.folder / "state", _DISK_MEGABYTES))
        host.prefix = self.disk.prefix
        return [host]

    def start(self, other, stack):
        for host in self.hosts:
            host.add_peer(other.name, other.proxy.port)
            stack.enter_context(host).start()

    def left_in_the_queue(self):
        listed = self.hosts[0].run("queue", "list", "--json")
        return json.loads(listed.stdout) if listed.returncode == 0 else [listed.stderr]


class SharedSite(Site):
    """Three hosts, with their queue on a PostgreSQL primary that has a synchronous standby."""

    shares_queue = True

    def make_hosts(self, folder, stack):
        self.primary = stack.enter_context(Postgres(folder / "primary"))
        database = self.primary.new_database()
        self.standby = stack.enter_context(Postgres(folder / "standby", self.primary))
        self.primary.wait_for_standby()
        self.database_proxies = [
            stack.enter_context(contextlib.closing(Proxy(server.port)))
            for server in (self.primary, self.standby)
        ]
        hosts = [Host(folder / f"host-{number}", self.name, stack) for number in (1, 2, 3)]
        for host in hosts:
            host.settings["queue"]["database"] = url_of(
                database, *(each.port for each in self.database_proxies)
            )
        return hosts

    def lose_primary(self):
        self.primary.kill()
        time.sleep(1)
        self.standby.promote()
