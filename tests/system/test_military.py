"""Military traffic through real gateways."""

import os

import pytest

from tests.support.agent import core, message, send_next
from tests.support.environment import wait_for
from tests.support.gateway import Gateway, link
from tests.support.letters import hand_over, letter, number_of
from tests.support.military import SIO_LABEL
from tests.support.multicast import join, loopback_link, start_together
from tests.support.smtp_sink import SmtpSink
from x400milter.base.failure import Diagnostic
from x400milter.x400.p1.apdu import encode_apdu

BACKLOG = 12
FLASH = BACKLOG + 1


def hand_over_backlog_and_flash(gateway, noise=0):
    for number in range(1, FLASH + 1):
        precedence = "flash" if number == FLASH else "routine"
        fields = f"MMHS-Primary-Precedence: {precedence}\nSIO-Label: {SIO_LABEL}\n"
        filler = b"".join(os.urandom(32).hex().encode() + b"\r\n" for _ in range(noise * (number != FLASH)))
        assert hand_over(gateway, letter(number, fields=fields) + filler)[0] == 250


@pytest.fixture
def sites(tmp_path):
    with (
        SmtpSink(extensions=("DSN", "MT-PRIORITY")) as sink,
        Gateway(tmp_path, "a") as a,
        Gateway(tmp_path, "b", sink.port) as b,
    ):
        for site in (a, b):
            site.settings["gateway"]["security_labels"] = True
        yield a, b, sink


def check_flash(mail):
    assert "MT-PRIORITY=4" in mail.mail_from
    assert "flash" in mail.message["MMHS-Primary-Precedence"]
    assert mail.message["SIO-Label"] == SIO_LABEL


def test_flash_overtakes_a_routine_backlog_on_p1(sites):
    a, b, sink = sites
    link(a, b, associations=1)
    a.start()
    hand_over_backlog_and_flash(a)
    a.stop()  # so that nothing of the backlog is waiting for its next try
    b.start("agent")
    a.start("agent")
    wait_for(lambda: len(b.queue()) == FLASH, "the backlog to cross")
    arrived = sorted(b.queue(), key=lambda queued: queued.id)
    assert [queued.priority for queued in arrived] == [4] + [-2] * BACKLOG
    b.start("engine")
    check_flash(sink.wait_for(f"Order number {FLASH}.")[0])


@pytest.mark.parametrize("protocol", ["p1-pmul", "mule"])
def test_flash_overtakes_a_routine_backlog_on_p_mul(sites, protocol):
    a, b, sink = sites
    radio = loopback_link() | {"bit_rate": 9600}
    start_together(join(a, radio, "b", protocol), join(b, radio, "a", protocol))
    hand_over_backlog_and_flash(a, noise=4000)  # each takes two minutes to send
    (mail,) = sink.wait_for("Order number")
    assert number_of(mail) == FLASH
    check_flash(mail)


async def test_content_that_is_not_converted_is_relayed_or_reported_by_name(tmp_path):
    names = {40: "Voice", "1.2.840.113549.1.9.16.1.6": "signed or encrypted P772"}
    opaque = bytes.fromhex("3080 0401 2a 0000")
    with Gateway(tmp_path, "a") as a:
        a.add_peer("b", relay_to=["c"])
        a.add_peer("c")
        async with core(a) as qmgr:
            for content_type in names:
                sent = message("ann@a", "cat@c", content_type=content_type, content=opaque)
                await qmgr.accept(encode_apdu(sent), "b")
        a.start()
        wait_for(lambda: [queued.kind for queued in a.queue()].count("report") == 2, "the reports")
        a.stop()
        async with core(a) as qmgr:
            relayed = [await send_next(qmgr, "c") for _ in names]
            reports = [await send_next(qmgr, "b") for _ in names]
    assert {one.content_type: bytes(one.content) for one in relayed} == dict.fromkeys(names, opaque)
    for report in reports:
        (failed,) = report.recipients
        assert failed.outcome.diagnostic == Diagnostic.CONTENT_TYPE_NOT_SUPPORTED
        assert names[report.content_type] in failed.supplementary_information
