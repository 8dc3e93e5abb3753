"""Mails that look alike, through two running gateways."""

import json

import pytest

from tests.support.environment import wait_for
from tests.support.gateway import Gateway, link
from tests.support.letters import hand_over, letter
from tests.support.smtp_sink import SmtpSink


@pytest.fixture(scope="module", params=["1988", "1984"])
def sites(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("distinct")
    with (
        SmtpSink(replies={"(?i)RCPT.*nobody": "550 5.1.1 Who?"}) as sink,
        Gateway(folder, "a", sink.port) as a,
        Gateway(folder, "b", sink.port) as b,
    ):
        link(a, b, profile={"standard": request.param})
        b.start()
        yield a.start(), sink


def queued(gateway, content, to="bob@b.example"):
    code, text = hand_over(gateway, content, to=to)
    assert code == 250, text
    return text.split()[-1]


def as_queued_by_the_mta(number, queue_id):
    received = f"Received: by mta.example (Postfix) id {queue_id}; Thu, 1 Jan 2026 00:00:00 +0000\n"
    return letter(number, fields=received)


def test_three_mails_with_one_message_id_all_arrive_and_a_retry_does_not(sites):
    a, sink = sites
    queue_ids = [queued(a, as_queued_by_the_mta(1, one)) for one in ("Q1", "Q2", "Q3", "Q3")]
    assert len(set(queue_ids)) == 3
    mails = [one.message for one in sink.wait_for("Order number 1.", 3)]
    assert len({mail["X400-MTS-Identifier"] for mail in mails}) == 3
    assert {mail["Message-ID"] for mail in mails} == {"<order.1@a.example>"}


def test_each_part_of_a_split_mail_has_its_own_identifier_and_report(sites):
    a, sink = sites
    content = as_queued_by_the_mta(2, "Q4")
    good, bad = (queued(a, content, to) for to in ("bob@b.example", "nobody@b.example"))
    (dsn,) = sink.wait_for("5.1.1")
    assert dsn.message.get_payload(2).get_payload(0)["Message-ID"] == "<order.2@a.example>"
    wait_for(lambda: not a.queue(), "the DSN to be committed")
    stories = {one["id"]: one for one in json.loads(a.run("track", "order.2@a.example", "--json").stdout)}
    assert stories[good]["mts_id"] != stories[bad]["mts_id"]
    events = {
        one: {step["event"] for recipient in stories[one]["recipients"] for step in recipient["events"]}
        for one in (good, bad)
    }
    assert events[bad] - events[good] == {"non-delivery report"}
