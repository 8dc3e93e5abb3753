import pytest

from x400milter.engine.fingerprint import fingerprint_of
from x400milter.mail.envelope import Envelope, Mail

POSTFIX = (
    b"Received: from id (a [::1])\r\n\tby mx (Postfix, id 0) with ESMTP id 4F2A1\r\n\tfor <a@b>; date\r\n"
)
MILTER = b"Received: from a\r\n\tby mx (x400milter) with ESMTP id 4F2A1;\r\n\tanother date\r\n"
REST = b"To: a@b,c@d\r\nMessage-ID: <1@a>\r\n\r\nbody\r\n"


def fingerprint(content, sender="a@b"):
    return fingerprint_of(Mail(Envelope(sender, ()), content)).fingerprint


@pytest.mark.parametrize("trace", [POSTFIX, MILTER, b"Return-Path: <a@b>\r\n" + POSTFIX])
def test_the_queue_id_comes_from_the_top_received_field(trace):
    assert fingerprint_of(Mail(Envelope("", ()), trace + REST)).mta_queue_id == "4F2A1"


def test_a_retry_is_the_same_even_by_another_way_in():
    assert fingerprint(MILTER + REST) == fingerprint(POSTFIX + REST.replace(b",", b",\r\n\t"))
    assert fingerprint(REST) == fingerprint(REST)


def test_anything_else_differs():
    mails = [
        POSTFIX + REST,
        POSTFIX.replace(b"4F2A1", b"4F2A2") + REST,
        POSTFIX + REST + b" ",
        POSTFIX + b"Subject: x\r\n" + REST,
        REST,
    ]
    assert len({*map(fingerprint, mails), fingerprint(REST, sender="")}) == len(mails) + 1


def test_twins_with_nothing_to_tell_them_apart_are_both_kept():
    mail = b"Subject: ping\r\n\r\nMessage-ID: <in@the.body>\r\n"
    assert fingerprint(mail) != fingerprint(mail)
