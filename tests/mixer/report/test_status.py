import re

import pytest

from tests.support.environment import shared
from x400milter.base.failure import Failure
from x400milter.mixer.report.status import codes_for_status, explain, failure_from_smtp, status_for_codes


def section(start, end):
    text = shared("specs/rfc2156.txt").read_text()
    return text[text.rindex(start) : text.rindex(end)]


def test_statuses_map_as_the_table_in_the_rfc():
    table = section("Status Value Mappings", "DSNs that originated in X.400")
    rows = re.findall(r"(?m)^X\.(\d\.\d).*?(\d)/(\d+|None)", table)
    assert len(rows) == 47
    for status, reason, diagnostic in rows:
        assert codes_for_status(f"5.{status}") == (
            int(reason),
            None if diagnostic == "None" else int(diagnostic),
        )


def test_codes_map_as_the_table_in_the_rfc():
    table = section("Status Code Mappings", "5.3.8.3.  MTA Mappings")
    rows = re.findall(r"(?m)^(\d)/(\d+|Any).*?([45]\.\d\.\d)", table)
    assert len(rows) == 46
    for reason, diagnostic, status in rows:
        assert status_for_codes(int(reason), 200 if diagnostic == "Any" else int(diagnostic)) == status


@pytest.mark.parametrize(
    ("status", "codes"),
    [("5.2.37", (1, None)), ("4.4.312", (0, None)), ("5.9.1", (1, None)), ("", (1, None))],
)
def test_an_unlisted_status_counts_as_its_subject(status, codes):
    assert codes_for_status(status) == codes


@pytest.mark.parametrize(
    ("code", "text", "failure"),
    [
        (550, "5.1.1 No such\n5.1.1 user", Failure("5.1.1", "No such user", 1, 0)),
        (450, "5.2.2 Full", Failure("4.2.2", "Full", 1, 4)),
        (554, "5.6.7.8 is blocked", Failure("5.0.0", "5.6.7.8 is blocked", 1, None)),
        (553, "", Failure("5.1.3", "SMTP reply 553", 1, 0)),
        (-1, "garbage", Failure("4.0.0", "garbage", 1, None)),
    ],
)
def test_smtp_replies(code, text, failure):
    assert failure_from_smtp(code, text) == failure


def test_codes_in_words():
    assert explain(1, 0) == "Unable to transfer: unrecognised address"
    assert explain(99, 30) == "Code 99: distribution list expansion failure"
