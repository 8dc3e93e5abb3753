"""Hosts with several addresses, handshakes that stall, and connections that were dropped."""

import contextlib
import select
import socket
import subprocess
import sys
import threading

import pytest

from tests.support.environment import ROOT, need_root, program
from tests.support.slapd import SUFFIX, Slapd, make_certificate
from x400milter.base.errors import Unavailable
from x400milter.config.directory import LdapSection, LdapServer
from x400milter.directory.ldap_client import LdapDirectory
from x400milter.routing.entry import Entry
from x400milter.routing.names import parse_name

START_TLS_ACCEPTED = bytes.fromhex("300c02010178070a010004000400")


@pytest.fixture(scope="module")
def slapd(tmp_path_factory):
    with Slapd(tmp_path_factory.mktemp("slapd"), tls_host="DNS:ldap.test,IP:127.0.0.1") as server:
        yield server


def directory(url, **settings):
    return LdapDirectory(LdapSection(servers=(LdapServer.from_text(url),), cache=0, **settings))


def can_read(found):
    return isinstance(found.read(parse_name(SUFFIX)), Entry)


@contextlib.contextmanager
def serving(handle):
    """Gives a port, and calls `handle` in a thread for each connection to it."""

    def accept(listening):
        with contextlib.suppress(OSError):
            while True:
                threading.Thread(target=serve, args=(listening.accept()[0],), daemon=True).start()

    def serve(connection):
        with connection, contextlib.suppress(OSError):
            handle(connection)

    with socket.create_server(("127.0.0.1", 0)) as listening:
        threading.Thread(target=accept, args=(listening,), daemon=True).start()
        yield listening.getsockname()[1]
        listening.shutdown(socket.SHUT_RDWR)


def test_a_hosts_second_address_is_tried(slapd, tmp_path):
    need_root()  # libldap asks the system's resolver, so the process gets a hosts file of its own
    (tmp_path / "hosts").write_text("::1 ldap.test\n127.0.0.1 ldap.test\n")
    script = f"""
import socket
from tests.directory.test_ldap_connect import can_read, directory
assert [each[4][0] for each in socket.getaddrinfo("ldap.test", 1, type=1)] == ["::1", "127.0.0.1"]
assert can_read(directory("ldap://ldap.test:{slapd.port}"))
assert can_read(directory("ldap://ldap.test:{slapd.port}", start_tls=True, tls_ca="{slapd.certificate}"))
assert can_read(directory("ldaps://ldap.test:{slapd.tls_port}", tls_ca="{slapd.certificate}"))
"""
    inside = [program("unshare"), "--mount", "sh", "-c", 'mount --bind "$0" /etc/hosts && exec "$@"']
    subprocess.run([*inside, tmp_path / "hosts", sys.executable, "-c", script], cwd=ROOT, check=True)


def test_a_connection_that_a_firewall_dropped_is_replaced(slapd):
    open_ones, dropped = [], set()

    def forward(client):
        open_ones.append(client)
        with socket.create_connection(("127.0.0.1", slapd.port)) as server:
            while data := (source := select.select([client, server], [], [])[0][0]).recv(65536):
                if client not in dropped:
                    (server if source is client else client).sendall(data)

    with serving(forward) as port:
        found = directory(f"ldap://127.0.0.1:{port}", timeout=1)
        assert can_read(found) and can_read(found)
        dropped.update(open_ones)
        assert can_read(found)
    assert len(open_ones) == 2


@pytest.mark.parametrize("scheme", ["ldap", "ldaps"])
def test_a_handshake_that_stalls_is_given_up(scheme):
    def stall(connection):
        if connection.recv(4096) and scheme == "ldap":
            connection.sendall(START_TLS_ACCEPTED)
        while connection.recv(4096):
            pass

    with serving(stall) as port, pytest.raises(Unavailable, match=r"no answer in time|stalled"):
        can_read(directory(f"{scheme}://127.0.0.1:{port}", start_tls=True, timeout=0.2))


@pytest.mark.parametrize(("start_tls", "why"), [(False, r"not trusted \(self.signed"), (True, "not trusted")])
def test_a_certificate_that_is_not_trusted_is_named_as_the_cause(slapd, tmp_path, start_tls, why):
    url = slapd.url if start_tls else f"ldaps://127.0.0.1:{slapd.tls_port}"
    with pytest.raises(Unavailable, match=why):
        can_read(directory(url, start_tls=start_tls, tls_ca=make_certificate(tmp_path, "stranger")))
