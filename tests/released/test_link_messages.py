"""The link `x400milter/1` as release c5d6cca speaks it. A later release may only add members."""

import pytest
from msgspec import msgpack

from x400milter.base.failure import Failure
from x400milter.link import messages as m
from x400milter.link.socket import from_frames, to_frames

FAILURE = Failure("5.1.1", "unknown", 1, 0)
FAILED = {"status": "5.1.1", "text": "unknown", "reason": 1, "diagnostic": 0}
PROFILE = {
    "standard": "1988",
    "attachments": "ftbp",
    "unmappable": "encapsulate",
    "text_only": False,
    "p772": "auto",
}
RELEASED = [
    (m.Resolve("a@b"), {"type": "Resolve", "address": "a@b"}),
    (
        m.Resolved(m.Reachable("b")),
        {
            "type": "Resolved",
            "answer": {"type": "Reachable", "peer": "b", "form": "x400", "profile": PROFILE},
        },
    ),
    (
        m.Resolved(m.Unreachable(FAILURE)),
        {"type": "Resolved", "answer": {"type": "Unreachable", "failure": FAILED}},
    ),
    (
        m.Submit((m.Item("x400", b"digest"),), "a@b", "<1@b>", "4Xk2"),
        {
            "type": "Submit",
            "items": [{"form": "x400", "fingerprint": b"digest"}],
            "sender": "a@b",
            "message_id": "<1@b>",
            "mta_queue_id": "4Xk2",
        },
    ),
    (
        m.Submitted((m.Receipt("Q", {1: FAILURE}),)),
        {"type": "Submitted", "receipts": [{"queue_id": "Q", "refused": {1: FAILED}}]},
    ),
    (m.Deliver("Q", "mule"), {"type": "Deliver", "queue_id": "Q", "form": "mule", "profile": PROFILE}),
    (
        m.Delivered({0: m.Outcome(None, True, "250 ok"), 1: m.Outcome(FAILURE)}, "<1@b>"),
        {
            "type": "Delivered",
            "outcomes": {
                0: {"failure": None, "relay_reports": True, "reply": "250 ok"},
                1: {"failure": FAILED, "relay_reports": False, "reply": ""},
            },
            "message_id": "<1@b>",
        },
    ),
    (m.Ready(8, (7,)), {"type": "Ready", "slots": 8, "working": [7]}),
    (m.Done(), {"type": "Done"}),
    (m.Failed(FAILURE), {"type": "Failed", "failure": FAILED}),
    (
        m.Act("hold", {7: (0,)}, "why"),
        {"type": "Act", "action": "hold", "transfers": {7: [0]}, "reason": "why"},
    ),
    (m.Acted((7,), (8,)), {"type": "Acted", "done": [7], "busy": [8]}),
    (m.AskState(), {"type": "AskState"}),
    (m.Emcon(True, ("b",)), {"type": "Emcon", "silent": True, "peers": ["b"]}),
    (
        m.State({"b": m.Contact(1, 2.0, "down", 3.0)}, 2, "full"),
        {
            "type": "State",
            "hops": {"b": {"failures": 1, "retry_at": 2.0, "last_error": "down", "last_contact": 3.0}},
            "engines": 2,
            "fault": "full",
        },
    ),
]


def known_part(written, released):
    """What the release reads of a message: it ignores members that it does not know."""
    if isinstance(released, dict):
        return {key: known_part(written[key], value) for key, value in released.items()}
    if isinstance(released, list):
        return [known_part(*pair) for pair in zip(written, released, strict=True)]
    return written


@pytest.mark.parametrize(("message", "wire"), RELEASED, ids=[wire["type"] for _, wire in RELEASED])
def test_each_release_understands_the_other(message, wire):
    assert from_frames([b"x400milter/1", msgpack.encode([1, wire])]) == (1, message, [])
    version, written = to_frames(1, message)
    assert (version, known_part(msgpack.decode(written), [1, wire])) == (b"x400milter/1", [1, wire])
