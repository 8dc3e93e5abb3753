"""A postmaster finds, keeps and resends mail between two running gateways, and is warned of trouble."""

import json
import smtplib
import subprocess
from datetime import UTC, datetime, timedelta

import pytest

from tests.support.environment import COMMAND, wait_for
from tests.support.gateway import Gateway, link
from tests.support.letters import hand_over, letter
from tests.support.slapd import make_certificate
from tests.support.smtp_sink import SmtpSink
from x400milter.agent.admin.status import status
from x400milter.agent.monitor.metrics import exposition


@pytest.fixture(scope="module")
def sites(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tracking")
    with (
        SmtpSink(replies={"^RCPT TO:<slow": "450 4.2.0 later"}) as sink,
        Gateway(folder, "a", sink.port) as a,
        Gateway(folder, "b", sink.port) as b,
    ):
        link(a, b)
        a.add_peer("c")
        a.settings["peer"]["b"]["report_within"] = 0.2
        a.settings["queue"].update(archive=1000, delay_warning=0.5)
        yield a.start(), b.start(), sink


def tracked(gateway, *arguments):
    return json.loads(gateway.run("track", "--json", *arguments).stdout)


def test_a_mail_is_found_by_what_a_person_remembers(sites):
    a, b, sink = sites
    stranger = "stranger@elsewhere.example"
    mail = letter(1, stranger).replace(b"Order 1", b"=?utf-8?q?Rechnung_f=C3=BCr_Kunde=1B[2J?=")
    assert hand_over(a, mail, stranger)[0] == 250
    sink.wait_for("Order number 1")
    (arrived,) = wait_for(lambda: tracked(b, stranger), "the outcome")
    assert (arrived["sender"], arrived["outcome"]) == (stranger, "delivered")
    today = datetime.fromisoformat(arrived["received"]).astimezone(UTC).date().isoformat()
    (sent,) = tracked(
        a, "elsewhere", "--subject", "F\xdcR kunde", "--peer", "b", "--since", today, "--until", today
    )
    day = f"{datetime.fromisoformat(today):%A}"
    for since, until in ((day, day[:3].lower()), ("yesterday", "Today")):
        assert [one["id"] for one in tracked(a, "kunde", "--since", since, "--until", until)] == [sent["id"]]
    five_days_before = f"{datetime.fromisoformat(today) - timedelta(5):%A}"
    assert tracked(a, "kunde", "--until", five_days_before) == []
    assert sent["subject"].startswith("Rechnung f\xfcr Kunde")
    assert tracked(a, "kunde", "--until", "1h") == tracked(a, "kunde", "--outcome", "failed") == []
    words = a.run("track", "kunde").stdout + a.run("track", "--brief").stdout
    assert "message from the local mail system" in words
    assert words.count("Rechnung f\xfcr Kunde") == 2
    assert "(mail)" not in words and "\x1b" not in words


def test_an_archived_mail_is_written_out_and_arrives_again(sites, tmp_path):
    a, _, sink = sites
    queue_id = hand_over(a, letter(2))[1].split()[-1]
    wait_for(lambda: tracked(a, queue_id)[0]["archived"], "the archive")
    a.run("archive", "export", queue_id, "--out-dir", tmp_path)
    assert b"Order number 2" in (tmp_path / f"{queue_id}.p1").read_bytes()
    as_mail = a.run("archive", "export", queue_id, "--as-mail").stdout
    assert "Subject: Order 2" in as_mail and "Order number 2" in as_mail
    assert "no such recipient" in a.run("archive", "resend", queue_id, "--to", "cy@b.example").stderr
    again = a.run("archive", "resend", queue_id, "--to", "bob@b.example", env={"SUDO_USER": "olga"})
    assert again.returncode == 0, again.stderr
    wait_for(lambda: len(sink.wait_for("Order number 2")) == 2, "the copy")
    assert "by the operator olga" in a.run("track", queue_id).stdout
    both = tracked(a, "bob@b.exa", "--subject", "Order 2")
    assert [one["recipients"][0]["mail_address"] for one in both] == ["bob@b.example"] * 2
    assert "is not in the archive" in a.run("archive", "export", "0" * 11).stderr
    assert a.run("archive", "resend", queue_id, "0" * 11).returncode == 65
    assert len(tracked(a, "<order.2@a.example>")) == 2  # the mistake sent nothing


def test_a_receipt_is_shown_with_the_mail_that_it_answers(sites):
    a, b, sink = sites
    hand_over(a, letter(3, fields="Disposition-Notification-To: ann@a.example\n"))
    sink.wait_for("Order number 3")
    mdn = (
        "From: bob@b.example\r\nTo: ann@a.example\r\nMessage-ID: <mdn.3@b.example>\r\nMIME-Version: 1.0\r\n"
        "Content-Type: multipart/report; report-type=disposition-notification; boundary=b\r\n\r\n"
        "--b\r\n\r\nRead.\r\n--b\r\nContent-Type: message/disposition-notification\r\n\r\n"
        "Final-Recipient: rfc822; bob@b.example\r\nOriginal-Message-ID: <order.3@a.example>\r\n"
        "Disposition: manual-action/MDN-sent-manually; displayed\r\n\r\n--b--\r\n"
    )
    assert hand_over(b, mdn.encode(), "", "ann@a.example")[0] == 250
    wait_for(lambda: "Receipt (displayed) for" in a.run("track", "Order 3").stdout, "the receipt")


def test_many_matches_get_a_line_each_and_an_empty_word_finds_none(sites):
    a, _, sink = sites
    for number in range(21, 25):
        hand_over(a, letter(number, "many@a.example"), "many@a.example")
    sink.wait_for("Order number 24")
    heading, *lines = a.run("track", "many@").stdout.splitlines()
    assert heading.split() == ["ID", "Received", "Outcome", "From", "To", "Subject"]
    assert [line.split()[-4:] for line in lines] == [
        ["many@a.example", "bob@b.example", "Order", str(number)] for number in range(21, 25)
    ]
    assert a.run("track", "many@", "--full").stdout.count("queued for b") == 4
    assert (a.run("track", "").returncode, a.run("track", " ", "--json").stdout) == (1, "[]\n")


def test_a_report_that_does_not_come_fails_the_check_until_it_is_dismissed(sites):
    a, _, _ = sites
    assert a.run("status", "--check").returncode == 0
    with smtplib.LMTP("127.0.0.1", a.lmtp_port) as lmtp:
        lmtp.sendmail("ann@a.example", "slow@b.example", letter(4), rcpt_options=["NOTIFY=SUCCESS"])
    (late,) = wait_for(lambda: tracked(a, "--outcome", "overdue"), "the report to be overdue")
    assert "the delivery report from b is overdue" in a.run("track", late["id"]).stdout
    checked = a.run("status", "--check")
    assert (checked.returncode, "an answer from b is overdue for 1 message" in checked.stdout) == (1, True)
    assert b'x400milter_overdue_messages{peer="b"} 1.0' in exposition(status(a.config()), {})
    for other in (("--peer", "c"), ("--older-than", "1h"), ("--address", "bob@b.example")):
        assert a.run("queue", "dismiss", *other).returncode == 65
    dismissed = a.run("queue", "dismiss", late["id"], "--peer", "b", "--address", "slow@b.example", "--json")
    assert json.loads(dismissed.stdout) == {"done": [late["id"]]}
    assert a.run("status", "--check").returncode == 0


def test_a_dead_peer_fails_the_check_and_the_sender_hears_of_the_delay(sites):
    a, _, sink = sites
    queue_id = hand_over(a, letter(5, to="cat@c.example"), to="cat@c.example")[1].split()[-1]
    (notice,) = sink.wait_for("Action: delayed")
    assert (notice.sender, notice.recipients) == ("", ["ann@a.example"])
    assert b"<order.5@a.example>" in notice.content
    checked = a.run("status", "--check")
    assert (checked.returncode, "Warning: c is down." in checked.stdout) == (1, True)
    assert "(mail)" not in checked.stdout

    def completions(line):
        words = f"x400milter {line}"
        asked = {
            "COMP_WORDS": words,
            "COMP_CWORD": str(words.count(" ")),
            "_X400MILTER_COMPLETE": "bash_complete",
        }
        environment = asked | {"X400MILTER_CONFIG": str(a.config_path)}
        return subprocess.check_output([COMMAND], env=environment, text=True).replace("plain,", "").split()

    assert completions("ping ") == ["b", "c"]
    assert completions(f"queue hold {queue_id[:9].lower()}") == [queue_id]
    assert completions("ping -c /nowhere ") == []
    assert completions("track --peer ") == ["b", "c", "mail"]
    a.run("queue", "delete", queue_id)


def test_a_certificate_that_expires_soon_is_named(tmp_path):
    gateway = Gateway(tmp_path, "a")
    made = str(make_certificate(gateway.folder, "ours"))
    gateway.settings["p1"].update(tls_certificate=made, tls_key="ours.key", tls_ca=made)
    found = status(gateway.config())
    assert [warning.rpartition(" in ")[0] for warning in found.warnings] == [
        "a certificate in p1.tls_certificate expires",
        "a certificate in p1.tls_ca expires",
    ]
    assert 86_400 < (found.certificates[0].expires - datetime.now(UTC)).total_seconds() <= 2 * 86_400
    assert b'x400milter_certificate_expiry_seconds{setting="p1.tls_ca"} 17' in exposition(found, {})
