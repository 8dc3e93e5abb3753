"""The name server nsd on loopback, from the unpacked package."""

import subprocess

import dns.exception
import dns.message
import dns.query
import pytest

from tests.support.environment import UNPACKED, free_port, wait_for


class Nsd:
    """`zones` gives the records of each zone. One with None has no file, and so answers SERVFAIL."""

    def __init__(self, folder, zones, host="127.0.0.1", port=None):
        self._program = UNPACKED / "usr/sbin/nsd"
        if not self._program.exists():
            pytest.skip("nsd is not unpacked; run make test")
        self.folder, self.host, self.port = folder, host, port or free_port()
        self.address = f"{host}:{self.port}"
        self._zone = next(iter(zones))
        folder.mkdir(parents=True, exist_ok=True)
        settings = f"""\
server:
  ip-address: {host}@{self.port}
  username: ""
  database: ""
  zonesdir: "{folder}"
  pidfile: ""
  zonelistfile: "{folder}/zone.list"
  xfrdfile: ""
  xfrdir: "{folder}"
  rrl-ratelimit: 0
remote-control:
  control-enable: no
"""
        for number, (zone, records) in enumerate(zones.items()):
            settings += f'zone:\n  name: "{zone}"\n  zonefile: "{number}.zone"\n'
            if records is not None:
                head = "$TTL 300\n@ IN SOA ns.invalid. root.invalid. 1 1h 1h 1h 300\n@ IN NS ns.invalid.\n"
                (folder / f"{number}.zone").write_text(head + records + "\n")
        (folder / "nsd.conf").write_text(settings)

    def _answers(self):
        assert self._process.poll() is None, (self.folder / "log").read_text()
        try:
            return dns.query.udp(dns.message.make_query(self._zone, "SOA"), self.host, 0.1, self.port).answer
        except dns.exception.Timeout, OSError:
            return False

    def __enter__(self):
        with (self.folder / "log").open("ab") as log:
            self._process = subprocess.Popen(
                [self._program, "-d", "-c", self.folder / "nsd.conf"], stderr=log
            )
        try:
            wait_for(self._answers, "nsd to load its zones")
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self._process.terminate()
        self._process.wait(60)
