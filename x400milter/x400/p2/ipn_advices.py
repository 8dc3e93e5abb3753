"""The advices of absence and of a change of address, which are "other notifications" (X.420 8.4)."""

from datetime import datetime

from msgspec import Struct

from x400milter.asn1 import ber
from x400milter.asn1.schema import members, plain
from x400milter.base.errors import DecodeError
from x400milter.base.limits import Limits
from x400milter.x400.common import Extension
from x400milter.x400.p2.body_reader import BodyReader
from x400milter.x400.p2.heading import ORDescriptor
from x400milter.x400.p2.heading_codec import INTERPERSONAL, read_descriptor
from x400milter.x400.p2.ipm import BodyPart
from x400milter.x400.times import read_utc_time

ABSENCE = "2.6.1.19.0"
CHANGE_OF_ADDRESS = "2.6.1.19.1"

_UTC_TIME = 0x17


class Absence(Struct, frozen=True):
    advice: BodyPart | None
    next_available: datetime | None


class ChangeOfAddress(Struct, frozen=True):
    new_address: ORDescriptor
    effective_from: datetime | None


Advice = Absence | ChangeOfAddress


def _absence(value: ber.Element, limits: Limits) -> Absence:
    advice = time = None
    for member in ber.children(value):
        if member.tag & ~ber.CONSTRUCTED == _UTC_TIME:
            time = read_utc_time(bytes(ber.octets(member)).decode("latin-1"))
        elif advice is None:
            advice = BodyReader(limits).part(member)
    return Absence(advice, time)


def _change_of_address(value: ber.Element, limits: Limits) -> ChangeOfAddress:
    found = members(INTERPERSONAL.read("ChangeOfAddress", plain(value, limits)))
    return ChangeOfAddress(read_descriptor(found["address"]), read_utc_time(found.get("effective")))


def read_advice(extension: Extension, limits: Limits) -> Advice | None:
    """None if the extension is of another kind, or malformed."""
    if extension.type not in (ABSENCE, CHANGE_OF_ADDRESS) or not extension.value:
        return None
    try:
        value = ber.parse(extension.value, limits)
        if value.tag != ber.SEQUENCE:
            return None
        return _absence(value, limits) if extension.type == ABSENCE else _change_of_address(value, limits)
    except DecodeError:
        return None
