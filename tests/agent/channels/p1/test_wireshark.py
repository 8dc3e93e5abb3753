"""Wireshark's dissectors judge what we put on the wire."""

import pytest
from msgspec.structs import replace

from tests.support.capture import RecordingProxy, tshark, verdict
from tests.support.environment import free_port, until
from tests.support.mixer import content
from tests.support.p1_peer import P1Node
from tests.support.x400_values import SMALL_MESSAGE
from x400milter.x400.p1.apdu import encode_apdu
from x400milter.x400.p2.body import IA5Text

LOWER = {"tpkt", "cotp", "ses", "pres"}


async def capture(path, message, cuts=(), decline_first=False, **settings):
    async with P1Node("b", "a", listen=(port := free_port())) as b:
        with RecordingProxy(port, cuts) as proxy:
            async with P1Node("a", "b", call=proxy.port, **settings) as a:
                b.refuse = lambda _: decline_first and not a.downs
                a.send(message)
                await until(lambda: a.confirmed)
    return proxy.write(path / "p1.pcap")


@pytest.fixture
def message():
    """Long enough for a checkpoint."""
    return encode_apdu(replace(SMALL_MESSAGE, content=content(body=(IA5Text(b"A line.\r\n" * 150),))))


@pytest.mark.parametrize("settings", [{}, {"checkpoint_size": 1}, {"dialogue": "two-way"}])
async def test_a_transfer_decodes_from_tpkt_to_the_body(tmp_path, message, settings):
    path = await capture(tmp_path, message, **settings)
    protocols, faults = verdict(path)
    assert protocols >= LOWER | {"acse", "rtse", "p1", "p22"}
    assert faults == []
    tree = tshark(path, "-V")
    assert "initiator-name: a" in tree
    assert "responder-name: b" in tree
    assert "basic: ia5-text" in tree


@pytest.mark.parametrize(
    ("mode", "protocol"), [("1988-x410", "mts-transfer-protocol (12)"), ("1984", "1984 (1)")]
)
async def test_the_bind_in_x410_mode_decodes(tmp_path, message, mode, protocol):
    path = await capture(tmp_path, message, mode=mode)
    tree = tshark(path, "-V", "-c", "4")
    assert protocol in tree
    assert "initiator-name: a" in tree
    assert "Malformed" not in tree


async def test_an_exception_and_a_discard_decode(tmp_path, message):
    path = await capture(tmp_path, message, decline_first=True)
    assert verdict(path)[1] == []
    summary = tshark(path)
    assert "EXCEPTION DATA" in summary
    assert "ACTIVITY DISCARD ACK" in summary


async def test_a_recovery_decodes(tmp_path):
    path = await capture(tmp_path, bytes(10_000), cuts=[5000], checkpoint_size=1, window=1)
    tree = tshark(path, "-V", "-Y", "tcp.port == 40001", "-c", "40")
    assert "connectionDataRQ: recover" in tree
    assert "connectionDataAC: recover" in tree
    assert "ACTIVITY RESUME" in tree
