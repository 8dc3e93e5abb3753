import pytest

from x400milter.base.limits import DEFAULT_LIMITS
from x400milter.mail.envelope import Envelope, Mail
from x400milter.mail.priority import priority_of, with_priority_field


def mail(header, priority=None):
    return Mail(Envelope("", (), priority=priority), header + b"\r\nMT-Priority: 9\r\n")


@pytest.mark.parametrize(
    ("header", "parameter", "priority"),
    [
        (b"mt-priority: (a (b))\r\n -3 (low)\r\n", None, -3),
        (b"MT-Priority: 4\r\n", 0, 0),
        (b"MT-Priority: 4\r\nMT-Priority: 4\r\n", None, None),
        (b"MT-Priority: 12\r\n", None, None),
        (b"Subject: none\r\n", None, None),
    ],
)
def test_the_parameter_comes_before_a_single_valid_field(header, parameter, priority):
    assert priority_of(mail(header, parameter), DEFAULT_LIMITS) == priority


def test_the_field_takes_the_place_of_any_others():
    given = mail(b"Received: x\r\nMT-Priority: 1\r\n (old)\r\nTo: y\r\n", 4)
    assert (
        with_priority_field(given, DEFAULT_LIMITS)
        == mail(b"Received: x\r\nTo: y\r\nMT-Priority: 4\r\n").content
    )


@pytest.mark.parametrize(
    ("header", "parameter", "fields"),
    [
        (b"To: y\r\n", None, b""),
        (b"To: y\r\nMT-Priority: 4 (flash)\r\n", None, b"MT-Priority: 4 (flash)\r\n"),
        (b"To: y\r\nMT-Priority: 4\r\n", 4, b"MT-Priority: 4\r\n"),
        (b"mt-priority: 4\r\nTo: y\r\nMT-Priority : 4\r\n", 4, b"MT-Priority: 4\r\n"),
        (b"MT-Priority: 4\r\nTo: y\r\nMT-Priority: 9\r\n", None, b"MT-Priority: 0\r\n"),
        (b"MT-Priority: high\r\nTo: y\r\n", None, b"MT-Priority: 0\r\n"),
    ],
)
def test_a_relay_without_the_parameter_never_gets_two_fields_or_a_faulty_one(header, parameter, fields):
    assert with_priority_field(mail(header, parameter), DEFAULT_LIMITS) == mail(b"To: y\r\n" + fields).content


@pytest.mark.parametrize(("parameter", "level"), [(None, 4), (0, 4), (-1, -1)])
def test_a_precedence_goes_before_the_field_and_a_parameter_of_zero(parameter, level):
    content = b"MT-Priority: 1\r\nMMHS-Primary-Precedence: flash\r\n\r\n"
    assert priority_of(Mail(Envelope("", (), priority=parameter), content), DEFAULT_LIMITS) == level
