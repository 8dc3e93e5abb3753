"""Before 3.11.5, and so on Debian 12, `(?:ab)*+` keeps the `a` of a round that fails (CPython gh-106052).

`(?>ab)*+` means the same, and is right in every release.
"""

import importlib
import pkgutil
import re
from re import _parser

import x400milter


def patterns():
    for found in pkgutil.walk_packages(x400milter.__path__, "x400milter."):
        if not found.name.endswith("__main__"):
            for name, value in vars(importlib.import_module(found.name)).items():
                if isinstance(value, re.Pattern):
                    yield f"{found.name}.{name}", value


def is_at_risk(tree):
    if not isinstance(tree, list | tuple | _parser.SubPattern):
        return False
    if isinstance(tree, tuple) and tree[0] is _parser.POSSESSIVE_REPEAT:
        body = tree[1][2]
        if [str(kind) for kind, _ in body] not in (
            ["ATOMIC_GROUP"],
            ["IN"],
            ["ANY"],
            ["LITERAL"],
            ["NOT_LITERAL"],
        ):
            return True
    return any(map(is_at_risk, tree))


def test_a_group_that_is_repeated_possessively_is_atomic():
    assert is_at_risk(_parser.parse("x|(y(?:ab)*+)"))
    assert [name for name, one in patterns() if is_at_risk(_parser.parse(one.pattern, one.flags))] == []
