"""The BER of an EDI notification."""

from x400milter.asn1 import ber
from x400milter.asn1.schema import Members, Tree, members, plain_without, present, with_members
from x400milter.base.errors import DecodeError
from x400milter.base.limits import Limits
from x400milter.x400.common import Extension
from x400milter.x400.common_codec import optional, read_number
from x400milter.x400.name_codec import read_name, write_name
from x400milter.x400.p2.body_writer import Pieces
from x400milter.x400.times import read_mandatory_time, write_utc_time
from x400milter.x400.x435.edin import EDIN, Forwarded, Negative, Positive, Reason, Source
from x400milter.x400.x435.heading_codec import (
    EDI,
    read_extensions,
    read_identifier,
    read_security,
    read_text,
    write_extensions,
    write_identifier,
    write_text,
)

# The module's types have the names of these classes.
_TAGS = {Positive: 0xA0, Negative: 0xA1, Forwarded: 0xA2}
_KINDS = {tag: kind for kind, tag in _TAGS.items()}
_COMMON_FIELDS = 0
_PROOF = 5
_SUBJECT_CONTENT = 0


def _read_reason(tree: Tree) -> Reason:
    found = members(tree[1])
    return Reason(
        Source[tree[0].upper()],
        read_number(found["code"]),
        optional(read_number, found.get("diagnostic")),
        found.get("securityChecked", False),
    )


def _write_reason(reason: Reason) -> Tree:
    checked = reason.security_checked or None
    return reason.source.name.lower(), present(
        code=reason.code, diagnostic=reason.diagnostic, securityChecked=checked
    )


def _read_outcome(kind: type, found: Members) -> Positive | Negative | Forwarded:
    if kind is Positive:
        return Positive()
    reason = _read_reason(found["reason"])
    return Negative(reason) if kind is Negative else Forwarded(read_name(found["to"]), reason)


def _proof_extensions(proof: ber.Element, limits: Limits) -> tuple[Extension, ...]:
    found = members(EDI.read("Proof", plain_without(proof, _SUBJECT_CONTENT, limits)[0]))
    return read_security(found.get("security", [])).extensions + read_extensions(found.get("extensions"))


def read_edin(element: ber.Element, limits: Limits) -> EDIN:
    kind = _KINDS.get(element.tag)
    if kind is None:
        raise DecodeError(f"an EDI notification is of an unknown kind, with tag {element.tag:#04x}")
    own_fields, common_fields = plain_without(element, _COMMON_FIELDS, limits)
    if common_fields is None:
        raise DecodeError("an EDI notification does not say what it is about")
    encoding, proof = plain_without(common_fields, _PROOF, limits)
    own, common = members(EDI.read(kind.__name__, own_fields)), members(EDI.read("CommonFields", encoding))
    return EDIN(
        subject_edim=read_identifier(common["subject"]),
        outcome=_read_outcome(kind, own),
        originator=read_name(common["originator"]),
        time=read_mandatory_time(common["time"]),
        first_recipient=optional(read_name, common.get("firstRecipient")),
        initiator=read_number(common["initiator"]),
        remark=read_text(own.get("remark")),
        has_proof=proof is not None,
        extensions=(
            *read_extensions(common.get("extensions")),
            *read_extensions(own.get("extensions")),
            *(_proof_extensions(proof, limits) if proof else ()),
        ),
    )


def write_edin(edin: EDIN) -> Pieces:
    outcome = edin.outcome
    common = present(
        subject=write_identifier(edin.subject_edim),
        originator=write_name(edin.originator),
        firstRecipient=write_name(edin.first_recipient),
        time=write_utc_time(edin.time),
        initiator=int(edin.initiator),
        extensions=write_extensions(edin.extensions),
    )
    own = present(
        to=write_name(outcome.to) if isinstance(outcome, Forwarded) else None,
        reason=None if isinstance(outcome, Positive) else _write_reason(outcome.reason),
        remark=write_text(edin.remark),
    )
    return ber.wrap(
        _TAGS[type(outcome)],
        *with_members(0xA0 | _COMMON_FIELDS, EDI.write("CommonFields", common)),
        ber.parse(EDI.write(type(outcome).__name__, own)).value,
    )
