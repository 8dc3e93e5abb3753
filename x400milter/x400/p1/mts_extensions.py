"""The extensions of envelopes, recipients and reports (X.411 figure 2, RFC 2156 5.1.8.2)."""

from datetime import datetime
from enum import IntEnum

from msgspec import Struct

from x400milter.asn1.schema import Tree, members
from x400milter.x400.address.model import ORAddress
from x400milter.x400.common import Criticality, Extension, GlobalDomain, ORName, Trace
from x400milter.x400.common_codec import read_number
from x400milter.x400.extension import ExtensionKind
from x400milter.x400.name_codec import read_name, write_name
from x400milter.x400.times import read_mandatory_time, read_utc_time, write_utc_time
from x400milter.x400.trace_codec import TRANSFER, read_domain, read_trace, write_domain, write_trace

STANDARD_NAMES = {
    1: "recipient-reassignment-prohibited",
    2: "originator-requested-alternate-recipient",
    3: "dl-expansion-prohibited",
    4: "conversion-with-loss-prohibited",
    5: "latest-delivery-time",
    6: "requested-delivery-method",
    7: "physical-forwarding-prohibited",
    8: "physical-forwarding-address-request",
    9: "physical-delivery-modes",
    10: "registered-mail-type",
    11: "recipient-number-for-advice",
    12: "physical-rendition-attributes",
    13: "originator-return-address",
    14: "physical-delivery-report-request",
    15: "originator-certificate",
    16: "message-token",
    17: "content-confidentiality-algorithm-identifier",
    18: "content-integrity-check",
    19: "message-origin-authentication-check",
    20: "message-security-label",
    21: "proof-of-submission-request",
    22: "proof-of-delivery-request",
    23: "content-correlator",
    24: "probe-origin-authentication-check",
    25: "redirection-history",
    26: "dl-expansion-history",
    27: "physical-forwarding-address",
    28: "recipient-certificate",
    29: "proof-of-delivery",
    30: "originator-and-DL-expansion-history",
    31: "reporting-DL-name",
    32: "reporting-MTA-certificate",
    33: "report-origin-authentication-check",
    34: "originating-MTA-certificate",
    35: "proof-of-submission",
    36: "forwarding-request",
    37: "trace-information",
    38: "internal-trace-information",
    39: "reporting-MTA-name",
    40: "multiple-originator-certificates",
    41: "blind-copy-recipients",
    42: "dl-exempted-recipients",
    43: "body-part-encryption-token",
    44: "forwarded-content-token",
    45: "certificate-selectors",
    46: "certificate-selectors-override",
}


def name_of(extension: Extension) -> str:
    """Its name in X.411, or else its number or object identifier."""
    name = STANDARD_NAMES.get(extension.type) if isinstance(extension.type, int) else None
    return name or str(extension.type)


class RedirectionReason(IntEnum):
    RECIPIENT_ASSIGNED = 0
    ORIGINATOR_REQUESTED = 1
    RECIPIENT_DOMAIN_ASSIGNED = 2
    DIRECTORY_LOOK_UP = 3
    ALIAS = 4


class Redirection(Struct, frozen=True):
    name: ORName  # the recipient that was intended
    time: datetime
    reason: int  # a RedirectionReason


class Expansion(Struct, frozen=True):
    name: ORName  # a distribution list, or the originator
    time: datetime


class ReportingMTA(Struct, frozen=True):
    domain: GlobalDomain
    mta: str


def _read_expansion(tree: Tree) -> Expansion:
    found = members(tree)
    return Expansion(read_name(found["name"]), read_mandatory_time(found["time"]))


def _write_name_and_time(step: Expansion | Redirection, strict: bool) -> Tree:
    return {"name": write_name(step.name, strict), "time": write_utc_time(step.time)}


def _read_redirection(tree: Tree) -> Redirection:
    found = members(tree)
    intended = _read_expansion(found["intended"])
    return Redirection(intended.name, intended.time, read_number(found["reason"]))


def _write_redirections(history: tuple[Redirection, ...], strict: bool) -> Tree:
    return [{"intended": _write_name_and_time(step, strict), "reason": step.reason} for step in history]


def _read_reporting_mta(tree: Tree) -> ReportingMTA:
    found = members(tree)
    return ReportingMTA(read_domain(found["domain"]), found["mta"])


def _switch(number: int) -> ExtensionKind[bool]:
    return ExtensionKind(number, TRANSFER, "Switch", bool, lambda on, _: int(on), Criticality.DELIVERY)


def _name(number: int) -> ExtensionKind[ORName]:
    return ExtensionKind(number, TRANSFER, "ORName", read_name, write_name)


def _history(number: int, type_name: str) -> ExtensionKind[tuple[Expansion, ...]]:
    return ExtensionKind(
        number,
        TRANSFER,
        type_name,
        lambda tree: tuple(map(_read_expansion, tree)),
        lambda history, strict: [_write_name_and_time(step, strict) for step in history],
    )


RECIPIENT_REASSIGNMENT_PROHIBITED = _switch(1)
ALTERNATE_RECIPIENT = _name(2)
DL_EXPANSION_PROHIBITED = _switch(3)
CONVERSION_WITH_LOSS_PROHIBITED = _switch(4)
LATEST_DELIVERY_TIME = ExtensionKind[datetime](
    5, TRANSFER, "Time", read_utc_time, lambda time, _: write_utc_time(time), Criticality.DELIVERY
)
REQUESTED_DELIVERY_METHOD = ExtensionKind[tuple[int, ...]](
    6, TRANSFER, "Options", lambda tree: tuple(map(read_number, tree))
)
PHYSICAL_FORWARDING_PROHIBITED = _switch(7)
PHYSICAL_FORWARDING_ADDRESS_REQUEST = _switch(8)
ORIGINATOR_RETURN_ADDRESS = ExtensionKind[ORAddress](
    13,
    TRANSFER,
    "ORAddress",
    lambda tree: read_name(tree).address,
    lambda address, strict: write_name(ORName(address), strict),
)
SECURITY_LABEL = ExtensionKind[bytes](20, TRANSFER, "SecurityLabel", bytes, criticality=Criticality.DELIVERY)
PROOF_OF_DELIVERY_REQUEST = _switch(22)
CONTENT_CORRELATOR = ExtensionKind[str | bytes](
    23,
    TRANSFER,
    "ContentCorrelator",
    lambda tree: tree[1],
    lambda value, _: ("text" if isinstance(value, str) else "octets", value),
)
REDIRECTION_HISTORY = ExtensionKind[tuple[Redirection, ...]](
    25, TRANSFER, "RedirectionHistory", lambda tree: tuple(map(_read_redirection, tree)), _write_redirections
)
DL_EXPANSION_HISTORY = _history(26, "DLExpansionHistory")
PHYSICAL_FORWARDING_ADDRESS = _name(27)
ORIGINATOR_AND_DL_EXPANSION_HISTORY = _history(30, "OriginatorAndDLExpansionHistory")
REPORTING_DL_NAME = _name(31)
INTERNAL_TRACE = ExtensionKind[tuple[Trace, ...]](
    38,
    TRANSFER,
    "InternalTrace",
    lambda tree: read_trace(tree, internal=True),
    lambda trace, _: write_trace(trace, internal=True),
)
REPORTING_MTA_NAME = ExtensionKind[ReportingMTA](
    39,
    TRANSFER,
    "ReportingMTA",
    _read_reporting_mta,
    lambda name, _: {"domain": write_domain(name.domain), "mta": name.mta},
)
DSN_HEADER_LIST = ExtensionKind[tuple[str, ...]]("1.3.6.1.7.1.3.3", TRANSFER, "FieldList", tuple)
DSN_FIELD_LIST = ExtensionKind[tuple[str, ...]]("1.3.6.1.7.1.3.4", TRANSFER, "FieldList", tuple)
