"""What `status --check` warns of."""

import asyncio
import subprocess

import pytest
from msgspec.structs import replace

from tests.support.agent import core, message, next_lease
from tests.support.environment import program
from tests.support.gateway import Gateway
from tests.support.slapd import make_certificate
from x400milter.agent.admin.certificates import expiries
from x400milter.agent.admin.status import status_in
from x400milter.base.failure import try_later
from x400milter.link.messages import Contact
from x400milter.x400.p1.apdu import encode_apdu


def warnings(qmgr):
    return qmgr.look(lambda queue: status_in(queue, qmgr.config, qmgr.state())).warnings


@pytest.mark.parametrize(("delay_warning", "expected"), [(0.01, 1), (3600, 0)])
async def test_mail_that_a_peer_defers_is_a_warning_only_after_a_while(gateway, delay_warning, expected):
    gateway.settings["queue"].update(delay_warning=delay_warning, first_retry=60, longest_retry=60)
    async with core(gateway) as qmgr:
        await qmgr.accept(encode_apdu(message("cat@c")), "b")
        await qmgr.failed(await next_lease(qmgr, "c"), try_later("busy"))
        await asyncio.sleep(0.02)
        assert sum(text.startswith("mail for c has waited") for text in warnings(qmgr)) == expected


async def test_a_peer_that_was_removed_while_it_was_down_is_no_warning(gateway):
    async with core(gateway) as qmgr:
        qmgr.adopt_contact("c", Contact(1, 2e9, "connection refused"))
        assert "c is down" in warnings(qmgr)
        without = replace(qmgr.config, peer={"b": qmgr.config.peer["b"]})
        status = qmgr.look(lambda queue: status_in(queue, without, qmgr.state()))
    assert [peer.peer for peer in status.peers] == ["(mail)", "b"]
    assert status.warnings == ("the local mail system is down",)  # this agent has no engine


def openssl(folder, arguments):
    command = [program("openssl"), *arguments.split()]
    return subprocess.run(command, cwd=folder, check=True, capture_output=True).stdout


def expiring(gateway, content):
    (gateway.folder / "trusted.pem").write_bytes(content)
    gateway.settings["mail"].update(relay_starttls=True, relay_ca="trusted.pem")
    return [each.setting for each in expiries(gateway.config()) if each.warning()]


def test_certificates_as_they_are_found_in_files(tmp_path):
    gateway = Gateway(tmp_path, "a")
    old = make_certificate(tmp_path, "ca").read_bytes()
    with_trust = openssl(tmp_path, "x509 -in ca.pem -trustout -addtrust serverAuth")
    for saved in (old, b"Our CA\r\n" + old.replace(b"\n", b"\r\n"), with_trust):
        assert expiring(gateway, saved) == ["mail.relay_ca"]
    renewed = openssl(tmp_path, "req -x509 -key ca.key -subj /CN=ca -days 20000")
    assert expiring(gateway, renewed + old) == []
    others = [openssl(tmp_path, f"req -x509 -key ca.key -subj /CN=root{n} -days 900") for n in range(20)]
    assert expiring(gateway, others[0] + old) == ["mail.relay_ca"]
    assert expiring(gateway, b"".join(others) + old) == []
