"""The fingerprints by which a repeat of an MTS-APDU is recognised.

They go into digests that stay in the queue for `queue.repeats`, across upgrades. So what is hashed here is
part of the queue's format: the names in it are spelt out, and must not follow a rename in `x400`.
"""

import hashlib
from enum import IntFlag

from msgspec import msgpack

from x400milter.agent.queue.model import Summary
from x400milter.asn1.ber import Octets
from x400milter.runtime.spool import in_pieces
from x400milter.x400 import common
from x400milter.x400.address import model
from x400milter.x400.p1 import report
from x400milter.x400.p1.envelope import Message, Probe, RecipientFlags
from x400milter.x400.p1.mts_extensions import INTERNAL_TRACE

# A report is hashed as text, such as "ORName(address=..., directory_name=None)". These are its words.
_VALUES: dict[type, tuple[str, str]] = {
    common.MTSIdentifier: ("MTSIdentifier", "domain local"),
    common.GlobalDomain: ("GlobalDomain", "country admd prmd"),
    common.ORName: ("ORName", "address directory_name"),
    common.EncodedTypes: ("EncodedTypes", "built_in extended g3_parameters teletex_parameters"),
    common.Extension: ("Extension", "type value criticality"),
    report.Delivery: ("Delivery", "time user_type"),
    report.NonDelivery: ("NonDelivery", "reason diagnostic"),
    report.ReportedRecipient: (
        "ReportedRecipient",
        "name number flags arrival outcome converted_types intended_name supplementary_information"
        " extensions",
    ),
    model.ORAddress: (
        "ORAddress",
        "country admd prmd organization units personal_name network_address terminal_id numeric_user_id"
        " ddas common_name teletex_common_name teletex_organization teletex_personal_name teletex_units"
        " teletex_ddas pds_name pds_country postal_code pds_parameters postal_address"
        " extended_network_address terminal_type unknown_attributes",
    ),
    model.PersonalName: ("PersonalName", "surname given_name initials generation_qualifier"),
    model.TeletexPersonalName: ("TeletexPersonalName", "surname given_name initials generation_qualifier"),
    model.DDA: ("DDA", "type value"),
    model.TeletexDDA: ("TeletexDDA", "type value"),
    model.PDSParameter: ("PDSParameter", "type printable teletex"),
    model.PostalAddress: ("PostalAddress", "lines teletex"),
    model.E163Address: ("E163Address", "number sub_address"),
    model.PresentationAddress: (
        "PresentationAddress",
        "network_addresses p_selector s_selector t_selector",
    ),
    model.UnknownAttribute: ("UnknownAttribute", "type value"),
}
# The names of the bits, from bit 0.
_FLAGS: dict[type, tuple[str, str]] = {
    RecipientFlags: (
        "RecipientFlags",
        "RESPONSIBILITY MTA_REPORT MTA_NON_DELIVERY_REPORT ORIGINATOR_REPORT ORIGINATOR_NON_DELIVERY_REPORT",
    ),
    common.Criticality: ("Criticality", "SUBMISSION TRANSFER DELIVERY"),
    common.BuiltInType: (
        "BuiltInType",
        "UNDEFINED TELEX IA5_TEXT G3_FACSIMILE G4_CLASS_1 TELETEX VIDEOTEX VOICE SFD MIXED_MODE",
    ),
}


def _flags_text(flags: IntFlag) -> str:
    name, bit_names = _FLAGS[type(flags)]
    bits, number = bit_names.split(), int(flags)
    words = [word for bit, word in enumerate(bits) if number >> bit & 1]
    if words and (unnamed := number >> len(bits) << len(bits)):
        words.append(str(unnamed))
    return f"<{name}{'.' if words else ''}{'|'.join(words)}: {number}>"


def _text(value: object) -> str:
    if isinstance(value, tuple):
        return f"({', '.join(map(_text, value))}{',' if len(value) == 1 else ''})"
    if isinstance(value, IntFlag):
        return _flags_text(value)
    if value is report.UserType.PUBLIC:  # the report left the type of user out
        return "<UserType.PUBLIC: 0>"
    if type(value) not in _VALUES:
        return repr(value)  # a value of Python's own: text, octets, a number or a time
    name, fields = _VALUES[type(value)]
    members = {field: getattr(value, field) for field in fields.split()}
    if isinstance(value, model.ORAddress):
        members = {field: member for field, member in members.items() if member not in (None, ())}
    return f"{name}({', '.join(f'{field}={_text(member)}' for field, member in members.items())})"


def _digest(facts: bytes, content: Octets) -> bytes:
    digest = hashlib.sha256(facts)
    for piece in in_pieces(content):
        digest.update(piece)
    return digest.digest()


def of_report(apdu: report.Report) -> bytes:
    hops = (len(apdu.trace), len(INTERNAL_TRACE.get(apdu.extensions) or ()))
    facts = _text((apdu.identifier, apdu.subject_identifier, apdu.recipients, *hops))
    return _digest(facts.encode(), apdu.returned_content or b"")


def of_message(apdu: Message | Probe, summary: Summary) -> bytes:
    about = {
        "form": summary.form,
        "kind": summary.kind,
        "originator": summary.originator,
        "mts_id": summary.mts_id,
        "urgency": summary.urgency,
        "not_before": summary.not_before,
        "not_after": summary.not_after,
    }
    # Trace holds times of arrival, which a retry leaves alone. They are all that tells a repeat from a
    # mail that its sender has sent again, say after a bounce.
    arrivals = [element.arrival.timestamp() for element in apdu.trace]
    internal = [extension.value for extension in apdu.extensions if extension.type == INTERNAL_TRACE.type]
    facts = (about, arrivals, internal, apdu.content_type, apdu.content_identifier)
    content = apdu.content if isinstance(apdu, Message) else str(apdu.content_length).encode()
    return _digest(msgpack.encode(facts), content)
