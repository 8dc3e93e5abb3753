"""The digests of release c5d6cca. If one changes, repeats from before an upgrade are delivered twice."""

import json
from pathlib import Path

import pytest

from x400milter.agent.formats.open import open_message
from x400milter.base.limits import WIDEST_LIMITS
from x400milter.engine.fingerprint import fingerprint_of
from x400milter.mail.envelope import Envelope, Mail, Recipient

RELEASED = json.loads((Path(__file__).parent / "repeat-digests.json").read_text())


@pytest.mark.parametrize("case", RELEASED)
def test_what_a_peer_sends(case):
    sample = RELEASED[case]
    stored = open_message(sample["form"], bytes.fromhex(sample["content"]), WIDEST_LIMITS)
    assert stored.fingerprint().hex() == sample["digest"]


@pytest.mark.parametrize(
    ("content", "digest"),
    [
        (
            b"Received: from a by b id 4Xk2Lq; Fri, 01 Mar 2024 12:00:00 +0000\r\n"
            b"Subject: Order\r\n\r\nTen.\r\n",
            "94cca45a8495a7c2232c7e065697dd504a764ac70549850040d300e0249f4163",
        ),
        (
            b"Message-ID: <1@a.example>\r\n\r\nTen.\r\n",
            "3dbdc6add731f4664b6cf65b1b9f814b3c46df4608f1169c43d33a26e4c63d1a",
        ),
    ],
)
def test_what_the_mta_hands_over(content, digest):
    mail = Mail(Envelope("ann@a.example", (Recipient("bob@b.example"),)), content)
    assert fingerprint_of(mail).fingerprint.hex() == digest
