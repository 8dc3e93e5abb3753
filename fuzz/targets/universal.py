"""The value of a universal attribute, under each of the types, and all that goes by its text."""

from fuzz.common import assert_one_line, attempt
from fuzz.targets.addresses import MAPPER
from x400milter.asn1 import ber
from x400milter.routing.names import address_path, name_text
from x400milter.x400.address import universal
from x400milter.x400.address.equivalence import plainest
from x400milter.x400.address.model import ORAddress, UnknownAttribute
from x400milter.x400.address.text import format_for_mail

IS_BER = True
_TYPES = (*range(universal.COMMON_NAME, universal.DDAS + 1), 29, 35)


def seeds():
    spelt = {"U-CN": "Jo", "U-O": "{128578}", "U-S": "M{252}ller", "U-G": "Jo", "U-OU1": "a", "U-OU2": "b"}
    values = [attribute.value for attribute in universal.take_universal(spelt)]
    return [*values, ber.tlv(ber.SEQUENCE, ber.tlv(ber.SEQUENCE, values[0], values[0]))]


def check(data):
    for number in _TYPES:
        address = ORAddress(country="DE", admd="x", unknown_attributes=(UnknownAttribute(number, data),))
        universal.display_name(address).encode()
        assert_one_line(name_text(address_path(address)))
        assert plainest(plainest(address)) == plainest(address)
        again = ORAddress.from_text(format_for_mail(address))
        assert universal.universal_of(again) == universal.universal_of(address)
        assert_one_line(attempt(MAPPER.to_mail, address) or "")
