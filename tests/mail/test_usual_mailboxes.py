"""The quick way for the usual spellings of an address list gives what the parser gives."""

import random

from x400milter.base.errors import AddressError
from x400milter.mail.address import Mailbox, _Parser, parse_address_list

PIECES = [
    "Ann",
    "ö",
    " ",
    "\t",
    " <a.b@c.d>",
    "<a@b>",
    "x@y.z",
    ", ",
    '"Q, r"',
    '""',
    ".",
    "(c)",
    "\\",
    "\x85",
]


def outcome(read, text):
    try:
        return read(text)
    except AddressError as error:
        return str(error)


def test_names_with_and_without_quotes():
    assert parse_address_list('Ann Smith <a@b.example>, "Jones, Bob" <c@d.example>,e@f.example') == (
        Mailbox("a@b.example", "Ann Smith"),
        Mailbox("c@d.example", "Jones, Bob"),
        Mailbox("e@f.example"),
    )


def test_any_list_fares_alike():
    chance = random.Random(0)
    for _ in range(3000):
        text = "".join(chance.choices(PIECES, k=chance.randrange(6)))
        assert outcome(parse_address_list, text) == outcome(lambda one: _Parser(one).address_list(), text)
