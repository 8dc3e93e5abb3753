"""The commands of an operator, against two running gateways and a dead peer."""

import json
import re
import signal
import stat

import pytest

from tests.support.environment import wait_for
from tests.support.gateway import Gateway, link, prefix
from tests.support.letters import hand_over, letter
from tests.support.smtp_sink import SmtpSink
from x400milter.x400.p1.apdu import decode_apdu


@pytest.fixture(scope="module")
def sites(tmp_path_factory):
    folder = tmp_path_factory.mktemp("operations")
    with (
        SmtpSink(replies={"(?i)RCPT.*nobody": "550 5.1.1 Who is \x1b[2Jthat?"}) as sink,
        Gateway(folder, "a", sink.port) as a,
        Gateway(folder, "b", sink.port) as b,
    ):
        link(a, b)
        a.add_peer("c")
        a.settings["queue"] = {"first_retry": 3600, "longest_retry": 3600}
        yield a.start(), b.start(), sink


def run_json(gateway, *arguments):
    done = gateway.run(*arguments, "--json")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def send(gateway, number, to, sender="ann@a.example"):
    """Our queue ID."""
    received = f"Received: by mta.example (Postfix) id MTAQ{number:04}; Thu, 1 Jan 2026 00:00:00 +0000\n"
    code, text = hand_over(gateway, letter(number, sender, to, fields=received), sender, to)
    assert code == 250, text
    return text.split()[-1]


def events(story):
    return [step["event"] for step in story["recipients"][0]["events"]]


def test_track_finds_a_message_by_each_of_its_names_up_to_its_report(sites):
    a, _, sink = sites
    queue_id = send(a, 1, "nobody@b.example")
    sink.wait_for("5.1.1")
    wait_for(lambda: not a.queue(), "the DSN to be committed")
    story, report = run_json(a, "track", queue_id.lower())
    assert sorted(events(story)) == ["non-delivery report", "queued", "transferred"]
    assert (report["kind"], report["mts_id"]) == ("report", story["mts_id"])
    local_part = story["mts_id"].partition(";")[2][:-1]
    names = ("<order.1@a.example>", "order.1@a.example", "MTAQ0001", story["mts_id"], local_part)
    (dsn,) = sink.wait_for("5.1.1")
    names += tuple(re.findall(r"(?m)^Original-Envelope-Id:.*(?:\n[ \t].*)*", dsn.message.as_string()))
    assert len(names) == 6
    for name in (*names, "Nobody@b.example", f"/S=nobody{prefix('b')}", report["id"]):
        assert [found["id"] for found in run_json(a, "track", name)] == [queue_id, report["id"]], name
    assert f"{queue_id}: message from (mail)" in a.log()
    assert "mta_queue_id=MTAQ0001" in a.log()


def test_track_finds_incoming_mail_by_the_relays_queue_id(sites):
    a, b, sink = sites
    send(a, 2, "bob@b.example")
    (received,) = sink.wait_for("Order number 2.")
    wait_for(lambda: not b.queue(), "the delivery to be committed")
    for name in (f"SINK{sink.received.index(received) + 1}", "<order.2@a.example>"):
        (story,) = run_json(b, "track", name)
        assert (story["origin"], events(story)) == ("a", ["queued", "delivered"])


def test_text_from_outside_stays_text_on_a_terminal_and_in_the_log(sites):
    a, b, _ = sites
    send(a, 3, "nobody3@b.example")
    wait_for(lambda: "/S=nobody3" in b.log() and not b.queue(), "the failure")
    shown = b.run("track", "nobody3@b.example").stdout
    assert "[2Jthat?" in shown
    assert "\x1b" not in shown + b.log()
    missing = a.run("track", "\x1b[2J\n")
    assert (missing.returncode, "\x1b" in missing.stderr, missing.stderr.count("\n")) == (1, False, 1)


def test_a_dead_peer_and_its_mail(sites, tmp_path):
    a, _, sink = sites
    first, second, third = (send(a, n, f"cat{n}@c.example") for n in (11, 12, 13))
    wait_for(lambda: "next attempt" in a.log(), "the attempt to fail")
    peers = {peer["peer"]: peer for peer in run_json(a, "status")["peers"]}
    assert (peers["c"]["state"], peers["c"]["queued"], peers["(mail)"]["state"]) == ("down", 3, "up")
    assert "refused" in peers["c"]["last_error"]
    assert "c: " + peers["c"]["last_error"] in a.run("status").stdout
    assert "queued for c, next attempt in " in a.run("queue", "show", first).stdout

    def listed(*options):
        return [message["id"] for message in run_json(a, "queue", "list", *options)]

    assert listed("--peer", "c", "--newer-than", "1h", "--priority", "normal") == [first, second, third]
    assert listed("--address", "cat12@c.example") == [second]
    assert listed("--address", prefix("c")) == listed("--address", "ann@a.example") == [first, second, third]
    assert listed("--peer", "b") == listed("--older-than", "1h") == listed("--priority", "urgent") == []

    assert a.run("backup", tmp_path / "queue.sqlite").stdout.endswith("with 3 queued messages.\n")
    assert stat.S_IMODE((tmp_path / "queue.sqlite").stat().st_mode) == 0o600
    with Gateway(tmp_path, "restored") as restored:
        (restored.folder / "state").mkdir()
        (tmp_path / "queue.sqlite").rename(restored.folder / "state/queue.sqlite")
        restored.add_peer("c")
        assert [message.id for message in restored.start("agent").queue()] == [first, second, third]

    a.run("queue", "export", first, "--out-dir", tmp_path / "saved")
    assert b"Order number 11." in bytes(decode_apdu((tmp_path / f"saved/{first}.p1").read_bytes()).content)
    assert a.run("queue", "delete").returncode == 2
    assert run_json(a, "queue", "delete", first) == {"done": [first], "busy": []}
    assert events(run_json(a, "track", first)[0]) == ["queued", "deleted"]
    assert a.run("queue", "bounce", second, "--reason", "Partner has moved").returncode == 0
    assert sink.wait_for("Partner has moved")[0].recipients == ["ann@a.example"]
    assert a.run("queue", "hold", "--peer", "c").stdout == "Held 1 message (1 recipient).\n"
    assert "cannot retry what is held" in a.run("queue", "retry", third).stderr

    # The route is mended by a reload, and the released message follows it.
    a.settings["peer"]["c"]["routes"] = []
    a.settings["peer"]["b"]["routes"].append(prefix("c"))
    a.write()
    a.processes["agent"].send_signal(signal.SIGHUP)
    wait_for(lambda: "agent: reloaded" in a.log(), "the reload")
    assert listed("--state", "held") == [third]
    a.run("queue", "release", "--all")
    wait_for(lambda: f"{third}: /S=cat13{prefix('c')}: transferred to b" in a.log(), "the new route")


def test_probe_prints_the_answer_and_mails_nobody(sites):
    a, _, sink = sites
    wait_for(lambda: not a.queue(), "earlier mail")
    assert run_json(a, "probe", "bob@b.example")["deliverable"] is True
    refused = a.run("probe", f"/S=x/O=Elsewhere{prefix('b')}")
    assert (refused.returncode, "not deliverable (unable-to-transfer" in refused.stdout) == (67, True)
    assert "content-too-long" in a.run("probe", "--size", "2000000000", "bob@b.example").stdout
    assert "no route" in a.run("probe", "dan@d.example").stderr
    wait_for(lambda: not a.queue(), "the reports to go")
    assert not sink.holding("probe.")


def test_without_the_agent_the_queue_can_be_read_but_not_changed(tmp_path):
    with Gateway(tmp_path, "a") as a:
        a.add_peer("b")
        a.write()
        assert run_json(a, "queue", "list") == []
        queue_id = send(a.start(), 1, "bob@b.example")
    assert [message["id"] for message in run_json(a, "queue", "list")] == [queue_id]
    status, hold = a.run("status"), a.run("queue", "hold", queue_id)
    assert (status.returncode, hold.returncode) == (69, 75)
    assert "agent is not running" in status.stdout
    assert "agent is not running" in hold.stderr


@pytest.mark.parametrize(
    "mistake",
    [("--older-than", "soon"), ("--priority", "high"), ("--address", "nonsense"), ("not-an-id",)],
)
def test_a_mistake_gets_a_sentence(sites, mistake):
    done = sites[0].run("queue", "list", *mistake)
    assert (done.returncode, "Traceback" in done.stderr, mistake[-1] in done.stderr) == (2, False, True)
