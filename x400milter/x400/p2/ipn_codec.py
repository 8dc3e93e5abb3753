"""The BER of an interpersonal notification."""

from x400milter.asn1 import ber
from x400milter.asn1.schema import members, plain, plain_without, present, with_members
from x400milter.base.errors import DecodeError
from x400milter.base.limits import Limits
from x400milter.x400.common_codec import optional, read_number, read_types, write_types
from x400milter.x400.p2.body_reader import BodyReader
from x400milter.x400.p2.body_writer import Pieces, write_ipm
from x400milter.x400.p2.heading_codec import (
    INTERPERSONAL,
    read_descriptor,
    read_ipm_extensions,
    read_ipm_identifier,
    write_descriptor,
    write_ipm_extensions,
    write_ipm_identifier,
)
from x400milter.x400.p2.ipn import IPN, NonReceipt, OtherNotification, Receipt
from x400milter.x400.times import read_mandatory_time, write_utc_time

Outcome = Receipt | NonReceipt | OtherNotification

_CONTEXT = 0xA0
_OUTCOME = 0
_RETURNED_IPM = 3
_NON_RECEIPT = 0xA0
_RECEIPT = 0xA1
_OTHER = 0xA2


def _read_outcome(element: ber.Element, limits: Limits) -> Outcome:
    if element.tag == _NON_RECEIPT:
        encoding, returned = plain_without(element, _RETURNED_IPM, limits)
        found = members(INTERPERSONAL.read("NonReceipt", encoding))
        return NonReceipt(
            read_number(found["reason"]),
            optional(read_number, found.get("discard")),
            found.get("comment"),
            optional(BodyReader(limits).ipm, returned),
            read_ipm_extensions(found.get("extensions")),
        )
    if element.tag not in (_RECEIPT, _OTHER):
        raise DecodeError(f"a notification is of an unknown kind, with tag {element.tag:#04x}")
    encoding = bytes((ber.SET,)) + plain(element, limits)[1:]
    if element.tag == _OTHER:
        return OtherNotification(read_ipm_extensions(INTERPERSONAL.read("IPMExtensions", encoding)))
    found = members(INTERPERSONAL.read("Receipt", encoding))
    return Receipt(
        read_mandatory_time(found["time"]),
        found.get("mode") == 1,
        found.get("supplementary"),
        read_ipm_extensions(found.get("extensions")),
    )


def _write_outcome(outcome: Outcome, strict: bool) -> Pieces:
    extensions = write_ipm_extensions(outcome.extensions)
    if isinstance(outcome, OtherNotification):
        return with_members(_OTHER, INTERPERSONAL.write("IPMExtensions", extensions or []))
    if isinstance(outcome, Receipt):
        tree = present(
            time=write_utc_time(outcome.time),
            mode=1 if outcome.automatic else None,
            supplementary=outcome.supplementary_information or None,
            extensions=extensions,
        )
        return with_members(_RECEIPT, INTERPERSONAL.write("Receipt", tree, strict))
    tree = present(
        reason=outcome.reason,
        discard=outcome.discard_reason,
        comment=outcome.auto_forward_comment,
        extensions=extensions,
    )
    returned = (
        write_ipm(_CONTEXT | _RETURNED_IPM, outcome.returned_ipm, strict) if outcome.returned_ipm else []
    )
    return with_members(_NON_RECEIPT, INTERPERSONAL.write("NonReceipt", tree, strict), returned)


def read_ipn(element: ber.Element, limits: Limits) -> IPN:
    encoding, outcome = plain_without(element, _OUTCOME, limits)
    if outcome is None:
        raise DecodeError("a notification tells neither of receipt nor of non-receipt")
    found = members(INTERPERSONAL.read("Notification", encoding))
    return IPN(
        subject_ipm=read_ipm_identifier(found["subject"]),
        outcome=_read_outcome(ber.inner(outcome), limits),
        originator=optional(read_descriptor, found.get("originator")),
        intended_recipient=optional(read_descriptor, found.get("intended")),
        conversion_types=read_types(found.get("converted")),
        extensions=read_ipm_extensions(found.get("extensions")),
    )


def write_ipn(tag: int, ipn: IPN, strict: bool) -> Pieces:
    tree = present(
        subject=write_ipm_identifier(ipn.subject_ipm, strict),
        originator=write_descriptor(ipn.originator, strict),
        intended=write_descriptor(ipn.intended_recipient, strict),
        converted=write_types(ipn.conversion_types),
        extensions=write_ipm_extensions(ipn.extensions),
    )
    outcome = ber.wrap(_CONTEXT | _OUTCOME, *_write_outcome(ipn.outcome, strict))
    return with_members(tag, INTERPERSONAL.write("Notification", tree, strict), outcome)
