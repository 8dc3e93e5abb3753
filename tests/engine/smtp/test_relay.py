import ssl
import subprocess

import pytest
from aiosmtpd.controller import Controller
from aiosmtpd.smtp import AuthResult

from tests.support.environment import free_port, program
from tests.support.smtp_sink import SmtpSink
from x400milter.base.limits import DEFAULT_LIMITS
from x400milter.config.mail import MailSection
from x400milter.config.values import HostPort, Secret
from x400milter.engine.smtp.relay import Relay
from x400milter.mail.envelope import Envelope, Mail, Recipient

HEADER = (
    b"MIME-Version: 1.0\r\nContent-Type: text/plain; charset=utf-8\r\nContent-Transfer-Encoding: 8bit\r\n\r\n"
)


def mail_to(*addresses, body=b"hello\r\n"):
    return Mail(Envelope("a@b.example", tuple(map(Recipient, addresses))), HEADER + body)


async def send(port, *mails, **settings):
    relay = Relay(MailSection(relay=HostPort("127.0.0.1", port), **settings), "gw.example", DEFAULT_LIMITS)
    try:
        return [outcome for mail in mails for outcome in await relay.send(mail)]
    finally:
        relay.close()


def statuses(outcomes):
    return [outcome.failure.status if outcome.failure else "ok" for outcome in outcomes]


@pytest.mark.parametrize("dsn", [True, False])
async def test_dsn_parameters_go_to_a_relay_that_offers_them(dsn):
    recipient = Recipient('"/S=a b/"@c', frozenset({"SUCCESS"}), "x400;/S=a/")
    with SmtpSink(extensions=("DSN",) if dsn else ()) as sink:
        [outcome] = await send(
            sink.port, Mail(Envelope("", (recipient,), "id 1", "HDRS"), b"A: b\r\n\r\n.\r\n")
        )
    [got] = sink.received
    assert got.mail_from == ("<> RET=HDRS ENVID=id+201" if dsn else "<>")
    assert got.rcpt_to == ['<"/S=a b/"@c>' + " NOTIFY=SUCCESS ORCPT=x400;/S+3Da/" * dsn]
    assert got.content == b"A: b\r\n\r\n.\r\n"
    assert (outcome.relay_reports, outcome.reply) == (dsn, "250 2.0.0 queued as SINK1")


@pytest.mark.parametrize("extensions", [(), ("PIPELINING",)])
async def test_each_recipient_has_its_own_outcome(extensions):
    replies = {"<full@": "452 4.2.2 full", "<gone@": "550 5.1.1 gone", "<many@": "552 5.5.3 too many"}
    with SmtpSink(extensions=extensions, replies=replies) as sink:
        outcomes = await send(sink.port, mail_to("full@c", "ok@c", "gone@c", "many@c", "a\r\nb@c", "ü@c"))
    assert statuses(outcomes) == ["4.2.2", "ok", "5.1.1", "4.3.0", "5.1.3", "5.6.7"]
    assert [mail.recipients for mail in sink.received] == [["ok@c"]]


@pytest.mark.parametrize(
    ("replies", "expected"),
    [
        ({"^EHLO": "502 what?"}, ["ok", "5.1.1"]),
        ({"^(EHLO|HELO)": "554 go away"}, ["4.4.1", "4.4.1"]),
        ({"^MAIL": "530 5.7.0 authenticate first"}, ["4.3.0", "4.3.0"]),
        ({"^MAIL": "553 5.1.8 bad sender"}, ["5.1.8", "5.1.8"]),
        ({"^DATA": "451 4.3.1 full"}, ["4.3.1", "5.1.1"]),
        ({"^DATA": "250 out of turn"}, ["4.5.0", "5.1.1"]),
        ({"^DATA": ""}, ["4.4.1", "5.1.1"]),
        ({r"^\.$": "554 5.7.1 spam"}, ["5.7.1", "5.1.1"]),
    ],
)
async def test_only_a_refusal_of_the_message_is_permanent(replies, expected):
    with SmtpSink(replies={**replies, "<gone@": "550 5.1.1 gone"}) as sink:
        assert statuses(await send(sink.port, mail_to("ok@c", "gone@c"))) == expected


async def test_pipelined_transactions_keep_their_replies_apart():
    mails = [mail_to("gone@c"), mail_to("a@c", "gone@c", "b@c"), mail_to("ä@c", "c@c"), mail_to("d@c")]
    with SmtpSink(extensions=("PIPELINING",), replies={"<gone@": "550-5.1.1 two\r\n550 5.1.1 lines"}) as sink:
        outcomes = await send(sink.port, *mails)
    assert statuses(outcomes) == ["5.1.1", "ok", "5.1.1", "ok", "5.6.7", "ok", "ok"]
    assert [mail.recipients for mail in sink.received] == [["a@c", "b@c"], ["c@c"], ["d@c"]]


@pytest.mark.parametrize(
    "reply", ["nonsense", "250 ok\r\n250 ok\r\n354 go\r\n250 queued", "250-" + "x" * 300_000], ids=len
)
async def test_a_relay_that_is_out_of_step_defers(reply):
    with SmtpSink(replies={"^MAIL": reply}) as sink:
        assert statuses(await send(sink.port, mail_to("a@c"))) == ["4.4.1"]


async def test_a_relay_that_is_down_defers():
    assert statuses(await send(free_port(), mail_to("a@c"))) == ["4.4.1"]


@pytest.mark.parametrize(
    ("body", "offered", "unchanged"),
    [
        ("Grüße\r\n".encode(), ("8BITMIME",), True),
        ("Grüße\r\n".encode(), (), False),
        (b"x" * 2000 + b"\r\n", ("8BITMIME",), False),
        (b"a\0b\r.\rc\r\n", ("8BITMIME",), False),
    ],
    ids=["8-bit", "7-bit relay", "long line", "binary"],
)
async def test_the_body_is_encoded_anew_only_if_need_be(body, offered, unchanged):
    with SmtpSink(extensions=offered) as sink:
        await send(sink.port, mail_to("a@c", body=body))
    [got] = sink.received
    assert got.message.get_payload(decode=True) == body
    assert (got.content == HEADER + body) == ("BODY=8BITMIME" in got.mail_from) == unchanged


async def test_a_connection_is_used_again_until_the_relay_has_had_enough():
    with SmtpSink() as sink:
        assert statuses(await send(sink.port, *[mail_to("a@c")] * 3)) == ["ok"] * 3
        assert sink.connections == 1
        second_mail_hangs_up = iter([None, "", None])
        sink.reply_to = lambda line: next(second_mail_hangs_up) if line.startswith("MAIL") else None
        assert statuses(await send(sink.port, *[mail_to("a@c")] * 2)) == ["ok"] * 2
        assert (sink.connections, len(sink.received)) == (3, 5)


async def test_many_recipients_go_in_several_transactions():
    with SmtpSink() as sink:
        assert statuses(await send(sink.port, mail_to(*(f"{n}@c" for n in range(1001))))) == ["ok"] * 1001
    assert [len(mail.rcpt_to) for mail in sink.received] == [1000, 1]


async def test_starttls_and_auth(tmp_path):
    pem = tmp_path / "relay.pem"
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=relay"
    names = ["-addext", "subjectAltName=IP:127.0.0.1", "-keyout", tmp_path / "key", "-out", pem]
    subprocess.run([program("openssl"), *request.split(), *names], check=True, capture_output=True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(pem, tmp_path / "key")
    server = Controller(
        object(),
        hostname="127.0.0.1",
        port=free_port(),
        ready_timeout=60,
        tls_context=context,
        require_starttls=True,
        auth_required=True,
        authenticator=lambda *args: AuthResult(success=tuple(args[-1]) == (b"gw", b"right"), handled=False),
    )
    good = {"relay_starttls": True, "relay_ca": pem, "relay_user": "gw", "relay_password": Secret("right")}
    server.start()
    try:
        assert statuses(await send(server.port, mail_to("a@c"), **good)) == ["ok"]
        for wrong in ({**good, "relay_password": Secret("wrong")}, {**good, "relay_ca": None}, {}):
            [outcome] = await send(server.port, mail_to("a@c"), **wrong)
            assert outcome.failure.temporary
    finally:
        server.stop()
    with SmtpSink() as plain:
        assert statuses(await send(plain.port, mail_to("a@c"), **good)) == ["4.4.1"]
    assert not plain.received
