from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from x400milter.base.errors import AddressError
from x400milter.mail.address import Group, Mailbox, join_address, parse_address_list, split_address


@pytest.mark.parametrize(
    ("text", "parsed"),
    [
        ("", []),
        ("a@b, , c@d", [Mailbox("a@b"), Mailbox("c@d")]),
        ('"Doe, \\"J\\"" <j@x>', [Mailbox("j@x", 'Doe, "J"')]),
        ("Joe Q. Public <jq@x>", [Mailbox("jq@x", "Joe Q. Public")]),
        ('"/S=Doe/ADMD= /C=US/"@gw', [Mailbox('"/S=Doe/ADMD= /C=US/"@gw')]),
        ("Mary <@a.test,@b.test:m@x>", [Mailbox("m@x", "Mary", route=("a.test", "b.test"))]),
        ("jdoe@test  . example (one (two))", [Mailbox("jdoe@test.example", comments=("one (two)",))]),
        (
            r"Pete(A nice \) chap) <pete(his account)@silly.test(his host)>",
            [Mailbox("pete@silly.test", "Pete", ("A nice ) chap", "his account", "his host"))],
        ),
        ("Undisclosed recipients:;", [Group("Undisclosed recipients")]),
        (
            "Team(all):a@b,\r\n C <c@[192.0.2.1]>; (end), e@f",
            [Group("Team", (Mailbox("a@b"), Mailbox("c@[192.0.2.1]", "C")), ("all", "end")), Mailbox("e@f")],
        ),
        ("dots..here.@mobile.example", [Mailbox("dots..here.@mobile.example")]),
    ],
)
def test_lists_are_read_whole_and_written_back(text, parsed):
    assert list(parse_address_list(text)) == parsed
    assert list(parse_address_list(", ".join(map(str, parsed)))) == parsed


@pytest.mark.parametrize(
    "text", ["a@", '"', ":;a", "root", "<>", "a b@c", "a@b c@d", "a@b (open", "G: a@b", "(alone)", '"a\0"@b']
)
def test_what_cannot_be_read_whole_is_an_error(text):
    with pytest.raises(AddressError):
        parse_address_list(text)


def test_quoting():
    assert split_address('"a b".c@x') == split_address('"a b.c"@x') == ("a b.c", "x")
    assert [join_address(local, "x") for local in ("a.b", "a..b", 'a"@')] == [
        "a.b@x",
        '"a..b"@x',
        '"a\\"@"@x',
    ]


def test_names_and_comments_cannot_start_a_field():
    assert str(Mailbox("a@b", "x\r\nBcc: y", (")\n",))) == '"x  Bcc: y" <a@b> (\\) )'


def test_deep_comments_need_no_recursion():
    assert parse_address_list("a@b " + "(" * 50_000 + ")" * 50_000)[0].address == "a@b"


@settings(derandomize=True, deadline=None, max_examples=400, database=None)
@given(st.lists(st.sampled_from([*'<>()[]:;@\\,." ', "a", "a@b", "<a@b>", "(c)"])).map("".join))
def test_whatever_is_read_can_be_written_and_read_again(text):
    parsed = ()
    with suppress(AddressError):
        parsed = parse_address_list(text)
    assert parse_address_list(", ".join(map(str, parsed))) == parsed
