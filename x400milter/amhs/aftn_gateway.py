"""What a gateway to the AFTN refuses, with the codes that it would report (Doc 9880 4.5.1, 4.5.2).

Asking this before a message leaves spares its sender the wait for a report. Where the clauses leave a
choice, the gateway is taken to convert Latin-1, and not to split a long text.
"""

import re

from x400milter.amhs.addresses import AftnAddresses
from x400milter.amhs.ats_message import read_ats_message, text_of
from x400milter.base.errors import DecodeError
from x400milter.base.failure import Diagnostic, Failure, Reason
from x400milter.base.limits import Limits
from x400milter.x400 import oids
from x400milter.x400.address.model import ORAddress
from x400milter.x400.common import BuiltInType, ContentType, EncodedTypes
from x400milter.x400.p1.envelope import Message, MessageFlags, Probe
from x400milter.x400.p1.mts_extensions import CONVERSION_WITH_LOSS_PROHIBITED
from x400milter.x400.p2.body import GeneralText
from x400milter.x400.p2.content import decode_content
from x400milter.x400.p2.ipm import IPM
from x400milter.x400.p2.ipn import IPN

_LONGEST_TEXT = 1800
_LONGEST_LINE = 69
_MOST_RECIPIENTS = 512
_CHARACTER_SETS = {1, 2, 6, 100}
_LATIN_1 = f"{oids.EIT_CHARACTER_SETS}.100"
_IA5_AS_EXTENDED_TYPE = ("2.6.3.4.2", oids.IA5_TEXT)
# MIXER's marker is taken off before the message leaves.
_TYPES = {
    *(f"{oids.EIT_CHARACTER_SETS}.{one}" for one in _CHARACTER_SETS),
    *_IA5_AS_EXTENDED_TYPE,
    oids.EIT_MIXER,
}
# The signs of the telegraph alphabet, to which Annex 10 keeps a text. Lower case is raised (4.5.2.2.9).
_NOT_IN_AFTN = re.compile(r"[^A-Za-z0-9 \r\n\-?:().,'=/+]")


def _failure(
    status: str, why: str, diagnostic: Diagnostic, reason: Reason = Reason.UNABLE_TO_TRANSFER
) -> Failure:
    return Failure(status, f"unable to convert to AFTN: {why}", reason, diagnostic)


def _syntax_error(why: str) -> Failure:
    return _failure("5.6.0", why, Diagnostic.CONTENT_SYNTAX_ERROR)


def count_refusal(recipients: int) -> Failure | None:
    """4.5.2.1.8."""
    if recipients <= _MOST_RECIPIENTS:
        return None
    why = f"it has {recipients} recipients, and the most is {_MOST_RECIPIENTS}"
    return _failure("5.5.3", why, Diagnostic.TOO_MANY_RECIPIENTS)


def recipient_refusal(address: ORAddress, addresses: AftnAddresses) -> Failure | None:
    """4.5.2.2.6.2."""
    if addresses.of(address):
        return None
    return _failure("5.1.3", f"the recipient {address} has no AFTN address", Diagnostic.UNRECOGNISED_OR_NAME)


def message_refusal(apdu: Message | Probe, addresses: AftnAddresses, limits: Limits) -> Failure | None:
    """For all recipients. Raises Unavailable if the tables are ambiguous about the originator."""
    if apdu.content_type != ContentType.IPM_1988:  # 4.5.1.1, 4.5.1.4
        why = f"its content type is {apdu.content_type}, not 22"
        return _failure("5.6.1", why, Diagnostic.CONTENT_TYPE_NOT_SUPPORTED)
    try:
        content = decode_content(apdu.content, limits) if isinstance(apdu, Message) else None
    except DecodeError as error:
        return _syntax_error(f"its content cannot be read: {error}")
    if isinstance(content, IPN):
        return None  # 4.5.1.2: a notification is never refused
    if failure := _types_refusal(apdu) or (_ipm_refusal(content, apdu) if content else None):
        return failure
    if not addresses.of(apdu.originator.address):  # 4.5.2.2.6.1 d)
        why = f"the originator {apdu.originator.address} has no AFTN address"
        return _failure("5.1.7", why, Diagnostic.INVALID_ARGUMENTS)
    return None


def _types_refusal(apdu: Message | Probe) -> Failure | None:
    converted = (element.converted_types for element in reversed(apdu.trace))
    types = next(filter(None, converted), apdu.original_types) or EncodedTypes()
    if types.built_in not in (0, BuiltInType.IA5_TEXT) or not _TYPES.issuperset(types.extended):  # 4.5.2.1.1
        what = "a file" if oids.EIT_FILE_TRANSFER in types.extended else "more than IA5 or Latin-1 text"
        return _failure("5.6.1", f"it holds {what}", Diagnostic.ENCODED_INFORMATION_TYPES_UNSUPPORTED)
    if _LATIN_1 in types.extended and MessageFlags.CONVERSION_PROHIBITED in apdu.flags:  # 4.5.2.1.2
        why = "it is in Latin-1, and conversion is prohibited"
        return _failure(
            "5.6.3", why, Diagnostic.IMPLICIT_CONVERSION_PROHIBITED, Reason.CONVERSION_NOT_PERFORMED
        )
    return None


def _ipm_refusal(ipm: IPM, envelope: Message | Probe) -> Failure | None:
    if len(ipm.body) != 1:  # 4.5.2.1.3
        return _syntax_error(f"it has {len(ipm.body)} body parts, not one")
    header, plain = read_ats_message(ipm) or (None, ipm)
    part = plain.body[0]
    text = text_of(part)
    if text is None or (isinstance(part, GeneralText) and set(part.character_sets) - _CHARACTER_SETS):
        return _syntax_error("its body part is neither IA5 nor Latin-1 text")  # 4.5.2.1.4
    if not (header and header.priority and header.filing_time):  # 4.5.2.1.5
        return _syntax_error("it has neither a valid ATS message header nor the heading extensions")
    if CONVERSION_WITH_LOSS_PROHIBITED.get(envelope.extensions) and (failure := _loss_refusal(text)):
        return failure
    if len(text) > _LONGEST_TEXT:  # 4.5.2.1.7
        why = f"its text has {len(text)} characters, and the most is {_LONGEST_TEXT}"
        return _failure("5.3.4", why, Diagnostic.CONTENT_TOO_LONG)
    return None


def _loss_refusal(text: str) -> Failure | None:
    """4.5.2.1.6."""
    losses = {}
    if any(len(line) > _LONGEST_LINE for line in re.split(r"[\r\n]", text)):
        losses[Diagnostic.LINE_TOO_LONG] = f"a line has more than {_LONGEST_LINE} characters"
    for character in sorted(set(_NOT_IN_AFTN.findall(text))):
        loss = (
            Diagnostic.ALPHABETIC_CHARACTER_LOSS
            if character.isalpha()
            else Diagnostic.PUNCTUATION_SYMBOL_LOSS
        )
        losses.setdefault(loss, f"the AFTN lacks the character {character!a}")
    if not losses:
        return None
    diagnostic = Diagnostic.MULTIPLE_INFORMATION_LOSS if len(losses) > 1 else next(iter(losses))
    why = f"loss is prohibited, but {' and '.join(losses.values())}"
    return _failure("5.6.2", why, diagnostic, Reason.CONVERSION_NOT_PERFORMED)
