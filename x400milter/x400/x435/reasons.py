"""The meanings of the codes in negative and forwarded notifications (X.435 9.3 and 9.4)."""

from x400milter.x400.x435.edin import Forwarded, Negative, Source


def _numbered(first: int, meanings: str) -> dict[int, str]:
    return dict(enumerate(meanings.split("; "), first))


_CODES = {
    (Negative, Source.AGENT): _numbered(
        0,
        "unspecified; cannot deliver to user; delivery timeout; message discarded; subscription terminated; "
        "forwarding error; security error",
    ),
    (Negative, Source.USER): _numbered(
        0,
        "unspecified; syntax error; interchange sender unknown; interchange recipient unknown; "
        "invalid heading field; invalid body part type; invalid message type; "
        "functional group not supported; subscription terminated; no bilateral agreement; "
        "user-defined reason",
    ),
    (Negative, Source.PHYSICAL): _numbered(0, "unspecified; undeliverable mail; not printed"),
    (Forwarded, Source.AGENT): _numbered(
        0, "unspecified; onward routing; recipient unknown; originator unknown; forwarded by message store"
    ),
    (Forwarded, Source.USER): _numbered(
        0,
        "unspecified; for archiving; for information; for additional action; subscription changed; "
        "heading field not supported; body part type not supported; message type not supported; "
        "syntax identifier not supported; interchange sender unknown; user-defined reason",
    ),
    (Forwarded, Source.PHYSICAL): _numbered(0, "unspecified; for printing and physical delivery"),
}
_DIAGNOSTICS = {
    (Negative, Source.AGENT): _numbered(
        1,
        "protocol violation; originator unknown; recipient unknown; recipient ambiguous; "
        "action request not supported; expired; obsoleted; duplicate; unsupported extension; "
        "incomplete copy rejected; too large for the application; forwarded message not delivered; "
        "forwarded message timed out; forwarding loop; unable to accept responsibility; "
        "interchange sender unknown; interchange recipient unknown; invalid heading field; "
        "invalid body part type; invalid message type; invalid syntax identifier; integrity failure; "
        "integrity failure of the forwarded message; unsupported algorithm; decryption failed; token error; "
        "unable to sign notification; unable to sign receipt; authentication failure; "
        "security context failure; message sequence failure; security labelling failure; "
        "repudiation failure; proof service failure; compression unsupported",
    ),
    (Negative, Source.PHYSICAL): _numbered(
        31,
        "rendition attributes not supported; address incorrect; office incorrect; address incomplete; "
        "recipient unknown; recipient deceased; organization expired; recipient refused to accept; "
        "recipient did not claim; recipient moved permanently; recipient moved temporarily; "
        "recipient changed temporary address; new address unknown; recipient did not want forwarding; "
        "originator prohibited forwarding",
    ),
    (Forwarded, Source.AGENT): _numbered(1, "recipient name changed; recipient name deleted"),
}


def describe_reason(outcome: Negative | Forwarded) -> str:
    reason = outcome.reason
    kind = type(outcome), reason.source
    text = _CODES[kind].get(reason.code, f"reason {reason.code}")
    if reason.diagnostic is None:
        return text
    return f"{text}, {_DIAGNOSTICS.get(kind, {}).get(reason.diagnostic, f'diagnostic {reason.diagnostic}')}"
