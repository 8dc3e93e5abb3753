from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from x400milter.base.errors import Refused
from x400milter.mail.envelope import DeliverBy, Envelope, Recipient
from x400milter.mail.esmtp import (
    decode_xtext,
    encode_xtext,
    read_mail_from,
    read_rcpt_to,
    write_mail_from,
    write_rcpt_to,
)

NOW = datetime(2026, 3, 2, tzinfo=UTC)


def test_xtext_escapes_what_rfc_3461_says():
    assert encode_xtext("x400;/S=a b+c/\r\n") == "x400;/S+3Da+20b+2Bc/+0D+0A"
    assert decode_xtext("x400;/S=a+20b+zz") == "x400;/S=a b+zz"


@given(st.text())
def test_xtext_round_trip(text):
    assert decode_xtext(encode_xtext(text)) == text


def test_every_mail_parameter():
    argument = "<a@b> BODY=8BITMIME RET=HDRS ENVID=x+2By MT-PRIORITY=-3 BY=600;RT"
    by = DeliverBy(NOW + timedelta(minutes=10), "R", trace=True)
    envelope = Envelope("a@b", (), "x+y", "HDRS", "8BITMIME", -3, by)
    assert read_mail_from(f"{argument} size=12 AUTH=<> SMTPUTF8", NOW) == (envelope, 12)
    assert write_mail_from(envelope, NOW) == argument
    assert write_mail_from(envelope, NOW, ()) == "<a@b>"


def test_every_rcpt_parameter():
    argument = '<"/S=a b>/"@c> NOTIFY=SUCCESS,DELAY ORCPT=x400;/S+3Da/'
    recipient = Recipient('"/S=a b>/"@c', frozenset({"SUCCESS", "DELAY"}), "x400;/S=a/")
    assert read_rcpt_to(argument) == recipient
    assert write_rcpt_to(recipient) == argument
    assert write_rcpt_to(recipient, ()) == '<"/S=a b>/"@c>'


@pytest.mark.parametrize(
    ("argument", "address"),
    [("<>", ""), (" <a@b>", "a@b"), ("<@x,@y:a@b>", "a@b"), (r'<"a\"b"@c>', r'"a\"b"@c')],
)
def test_paths(argument, address):
    assert read_mail_from(argument, NOW)[0].sender == address


@pytest.mark.parametrize(
    "parameters",
    ["RET=ALL", "BODY=9", "SIZE=-1", "BY=0;R", "BY=5", "MT-PRIORITY=10", "X=1", "RET=FULL RET=FULL"],
)
def test_bad_mail_parameters(parameters):
    with pytest.raises(Refused, match=r"^5\.5\.4"):
        read_mail_from(f"<a@b> {parameters}", NOW)


@pytest.mark.parametrize(
    "argument",
    ["<>", "a@b", "<a b@c>", '<"a@b>', "<a\0@b>", "<a\udcff@b>", "<a@b> NOTIFY=NEVER,DELAY", "<a@b> ORCPT=a"],
)
def test_bad_recipients(argument):
    with pytest.raises(Refused, match=r"^5\."):
        read_rcpt_to(argument)


@pytest.mark.parametrize("address", ["a@b>\r\nRSET", '"a\r\nb"@c', "a@b> NOTIFY=NEVER <c@d"])
def test_an_address_cannot_add_to_a_command(address):
    with pytest.raises(Refused):
        write_rcpt_to(Recipient(address))


@given(st.text('<>"\\@:; =+aBYN0', max_size=30))
def test_only_our_errors_escape(text):
    try:
        recipient = read_rcpt_to(text)
    except Refused:
        return
    assert read_rcpt_to(write_rcpt_to(recipient)).notify == recipient.notify
