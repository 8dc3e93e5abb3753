import random
import re

import pytest

from x400milter.base.errors import DecodeError
from x400milter.routing.expression import Expression


@pytest.mark.parametrize(
    ("pattern", "yes", "no"),
    [
        ("^9262", "92621", "19262"),
        ("a^b$c", "A^B$C", "abc"),
        ("^[^45678]$", "9", "5"),
        ("^[]a]+$", "]a", "b"),
        ("^[^]a]$", "b", "]"),
        ("^[-a][a-]$", "--", "ba"),
        ("^[a^]$", "^", "b"),
        (r"^[\d]$", "\\", "1"),
        (r"^\d\.$", "d.", "1x"),
        ("^[A-C]{2,3}$", "abc", "abca"),
        ("^a{2}$\n^b{2,}$", "bbb", "aaa"),
        ("^a{x}$", "a{x}", "a"),
    ],
)
def test_appendix_e(pattern, yes, no):
    assert Expression(pattern).search(yes) and not Expression(pattern).search(no)


@pytest.mark.parametrize(
    "pattern",
    [
        "(a",
        "a)",
        "[a",
        "[b-a]",
        "*a",
        "a\\",
        "a{256}",
        "a{3,2}",
        "(" * 500,
        "a" + "*" * 1500,
        "(((){255}){255}){255}",
    ],
)
def test_a_bad_or_huge_expression_is_refused(pattern):
    with pytest.raises(DecodeError, match="the expression"):
        Expression(pattern)


@pytest.mark.parametrize("pattern", ["^(a+)+$", "^(a|aa|a?)*$", "(.*){200}b", "^(a?){250}a{250}$"])
def test_what_would_hang_a_backtracking_matcher_ends(pattern):
    assert not Expression(pattern).search("a" * 127 + "!")


def test_pythons_re_agrees_on_random_expressions():
    choose = random.Random(1801).choice

    def pattern(depth):
        atoms = [
            f"({pattern(depth - 1)}|{pattern(depth - 1)})"
            if depth and choose((0, 1))
            else choose(("a", "B", ".", "[^a]", "[a-b]"))
            for _ in range(choose((1, 2)))
        ]
        return "".join(atom + choose(("", "", "*", "+", "?", "{2}", "{0,2}", "{1,}")) for atom in atoms)

    for _ in range(300):
        text = choose(("", "^")) + pattern(2) + choose(("", "$"))
        for _ in range(5):
            subject = "".join(choose("abcA") for _ in range(choose(range(6))))
            assert Expression(text).search(subject) == bool(re.search(text, subject, re.I)), (text, subject)
