"""ATS messages through two running gateways, with Wireshark on the line between them."""

import signal

import pytest
from click.testing import CliRunner

from tests.support import amhs
from tests.support.amhs import DUTY, HONG_KONG, LONDON, PLAN
from tests.support.capture import RecordingProxy, tshark, verdict
from tests.support.environment import wait_for
from tests.support.gateway import Gateway, link
from tests.support.letters import hand_over
from tests.support.smtp_sink import SmtpSink
from tests.support.x435 import mdn, part
from x400milter.agent.queue.open import read_queue
from x400milter.cli.root import root


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    """London's gateway a writes the basic form, and Hong Kong's b the extended one."""
    folder = tmp_path_factory.mktemp("amhs") / "pair"
    with (
        SmtpSink() as home,
        SmtpSink() as far,
        Gateway(folder, "a", home.port) as a,
        Gateway(folder, "b", far.port) as b,
        RecordingProxy(a.p1_port) as to_a,
        RecordingProxy(b.p1_port) as to_b,
    ):
        link(a, b, routes=["/ADMD=ICAO/C=XX/"], report_within=0.1)
        amhs.add_section(a, local=["EG******"], ss_senders=[DUTY])
        amhs.add_section(b, local=[HONG_KONG[:8]])
        a.settings["gateway"]["or_address"] = str(amhs.xf("EGZZYGWX"))
        b.settings["gateway"]["or_address"] = str(amhs.name("VHHHYGWX@aftn.example").address)
        a.settings["peer"]["b"] |= {"address": f"127.0.0.1:{to_b.port}", "profile": {"audience": "amhs"}}
        b.settings["peer"]["a"] |= {
            "address": f"127.0.0.1:{to_a.port}",
            "profile": {"audience": "amhs", "ats_form": "extended"},
        }
        a.home, b.home, a.line, b.line = home, far, to_b, to_a
        yield a.start(), b.start()


def decoded(gateway, folder):
    """What Wireshark makes of all that the gateway has sent."""
    path = gateway.line.write(folder / f"{gateway.name}.pcap")
    protocols, faults = verdict(path)
    assert ("p22" in protocols, faults) == (True, [])
    return tshark(path, "-V")


def test_an_ss_message_is_overdue_until_it_is_acknowledged(pair):
    a, b = pair

    def overdue():
        with read_queue(a.config()) as queue:
            return [late.what for late in queue.overdue()]

    msg_id = f"<{'x' * 70}@a.example>"  # too long for X.400, so that the history must give it back
    mail = f"Message-ID: {msg_id}\r\nX-ATS-Priority: SS\r\n\r\nMAYDAY\r\n".encode()
    code, text = hand_over(a, mail, LONDON, HONG_KONG)
    assert (code // 100, "amhs.ss_senders" in text) == (5, True)
    assert hand_over(a, mail, DUTY, HONG_KONG)[0] == 250
    (distress,) = b.home.wait_for("MAYDAY")
    assert distress.message["Disposition-Notification-To"] == DUTY
    wait_for(lambda: overdue() == ["SS acknowledgement"], "the SS to be overdue")
    assert "the SS acknowledgement from b is overdue" in a.run("track", "--outcome", "overdue").stdout

    subject = dict(distress.message.raw_items())["Message-ID"].strip()
    assert hand_over(b, mdn(subject, "displayed", author=HONG_KONG), "", DUTY)[0] == 250
    (receipt,) = a.home.wait_for(msg_id)
    assert receipt.message.get_payload(1).get_payload(0)["Final-Recipient"].endswith(HONG_KONG)
    assert overdue() == []


def test_a_flight_plan_in_either_form_and_a_file(pair, tmp_path):
    a, b = pair
    fields = b"X-ATS-Priority: FF\r\nX-ATS-Filing-Time: 200830\r\nX-ATS-OHI: REF 1\r\n\r\n"
    for one, other, sender, to in ((a, b, LONDON, HONG_KONG), (b, a, HONG_KONG, LONDON)):
        assert hand_over(one, fields + PLAN, sender, to)[0] == 250
        (plan,) = other.home.wait_for("FPL-BAW123")
        assert plan.message["Subject"].startswith(f"FF 200830 {sender[:8]} (FPL-BAW123-IS")
        assert (plan.message["From"], plan.message["To"], plan.message["X-ATS-OHI"]) == (sender, to, "REF 1")
        assert plan.content.endswith(b"\r\n\r\n" + PLAN)
    file = part(
        "application/gzip", b"\x1f\x8b\x08", "Content-Disposition: attachment; filename=A_LAUK.xml.gz"
    )
    assert hand_over(a, file, LONDON, HONG_KONG)[0] == 250
    (weather,) = b.home.wait_for("A_LAUK")
    assert [one.get_content() for one in weather.message.walk() if one.get_filename()] == [b"\x1f\x8b\x08"]

    basic, extended = decoded(a, tmp_path), decoded(b, tmp_path)
    assert "PRI: FF\\r\\nFT: 200830\\r\\nOHI: REF 1" in basic
    assert "A_LAUK.xml.gz" in basic
    for said in ("Precedence: 57", "AuthorizationTime", "OriginatorsReference", "1.3.27.8.0.0"):
        assert said in extended


def test_a_reload_reads_the_tables_again(pair):
    a, _ = pair
    assert "matches no row" in hand_over(a, b"\r\nTEXT\r\n", LONDON, "LFPGZPZX@aftn.example")[1]
    (a.folder / "register.csv").write_text(amhs.TABLES["register"] + "LF;XX;ICAO;LF;XF\n")
    for process in a.processes.values():
        process.send_signal(signal.SIGHUP)
    wait_for(lambda: hand_over(a, b"\r\nTEXT\r\n", LONDON, "LFPGZPZX@aftn.example")[0] == 250, "the new row")


def test_track_shows_a_fault_that_let_the_message_go_on_4_5_2_2_6_1(pair):
    a, b = pair
    (a.folder / "users.csv").write_text(amhs.TABLES["users"] + f"EGKKZPZX;{amhs.xf('EGKKZPZX', 'OLD')}\n")
    for process in a.processes.values():
        process.send_signal(signal.SIGHUP)

    def warned():
        hand_over(a, b"\r\nMOVED\r\n", "EGKKZPZX@aftn.example", HONG_KONG)
        return next((one for one in b.home.holding("MOVED") if one.message["X-ATS-Warning"]), None)

    message = wait_for(warned, "the new row").message
    warning = " ".join(message["X-ATS-Warning"].split())
    track = ["track", "-c", str(b.write()), message["Message-ID"].strip()]
    wait_for(lambda: warning in " ".join(CliRunner().invoke(root, track).output.split()), "the history")
