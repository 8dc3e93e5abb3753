"""What a conversion is given, and what it gives back."""

from collections.abc import Callable

from msgspec import Struct

from x400milter.base.failure import Failure
from x400milter.base.limits import DEFAULT_LIMITS, Limits
from x400milter.mail.envelope import Mail
from x400milter.mail.header import Header
from x400milter.mixer.address.mapper import AddressMapper
from x400milter.x400.address.model import ORAddress
from x400milter.x400.common import GlobalDomain
from x400milter.x400.p1.envelope import Message
from x400milter.x400.p1.report import Report

# What else a message can be tracked by, as pairs of a label and a value, such as an order's number.
References = tuple[tuple[str, str], ...]


class MixerContext(Struct, frozen=True):
    """The settings of the gateway that converts, and its address mapper."""

    domain: str
    or_address: ORAddress
    mta_name: str
    postmaster: str  # an Internet address
    mapper: AddressMapper
    limits: Limits = DEFAULT_LIMITS
    read_receipts: bool = True  # map MDNs and requests for them to IPNs and requests for those
    security_labels: bool = False  # map them to and from SIO-Label
    may_send_ss: Callable[[str], bool] = lambda sender: False  # the highest priority of an ATS message

    @property
    def global_domain(self) -> GlobalDomain:
        return GlobalDomain.of(self.or_address)


class Converted(Struct, frozen=True):
    """One APDU made from a mail, and the recipients that it is for."""

    apdu: Message | Report
    positions: tuple[int, ...]  # of the mail's recipients that it serves, in the APDU's order
    references: References = ()
    notes: tuple[str, ...] = ()  # for the history: what was left behind
    earlier: int = 0  # how many other messages the mail has made for the same recipients


class ToX400(Struct, frozen=True):
    apdus: tuple[Converted, ...]
    refused: dict[int, Failure]  # by position among the mail's recipients
    message_id: str
    header: Header  # the mail's, so that it need not be read again


class ToMail(Struct, frozen=True):
    mail: Mail | None  # None for a probe, for a report that nobody asked for, and with no positions
    positions: tuple[int, ...]  # of the APDU's recipients that it serves, in the mail's order
    refused: dict[int, Failure]  # by position among the APDU's recipients
    message_id: str
    unknown_ids: tuple[str, ...] = ()  # keys of Message-IDs that `originals` lacked; see original_ids.py
    references: References = ()
    header: Header | None = None  # the mail's, where that was at hand
