"""BER, P1 and P2, with their extensions and character sets."""

from fuzz.common import attempt, samples
from tests.support import military
from tests.support import x400_values as values
from x400milter.asn1 import ber
from x400milter.x400.address import directory_name
from x400milter.x400.charset import iso2022, t61
from x400milter.x400.extension import unsupported
from x400milter.x400.p1.apdu import decode_apdu, encode_apdu
from x400milter.x400.p1.downgrade import to_1984
from x400milter.x400.p1.security_label import read_label
from x400milter.x400.p2.content import decode_body_part, decode_content, encode_body_part, encode_content
from x400milter.x400.p2.ipm import IPM

IS_BER = True
KINDS = [*values.ENVELOPE_EXTENSIONS, *values.HEADING_EXTENSIONS]


def seeds():
    return [
        *samples("x400/*.p1"),
        *map(encode_apdu, (values.SMALL_MESSAGE, values.MESSAGE, values.PROBE, values.REPORT)),
        *map(encode_content, (values.SMALL_IPM, values.FULL_IPM, *values.IPNS)),
        *map(encode_body_part, values.TYPED_PARTS + values.OPAQUE_PARTS),
        values.EVERY_ATTRIBUTE.directory_name,
        military.LABEL,
        ber.tlv(ber.OCTET_STRING, iso2022.encode("Grüße, привет")[1], t61.encode("Łódź")),
    ]


def check_strings(element):
    attempt(ber.bit_string, element)
    if string := attempt(ber.octets, element):
        t61.decode(bytes(string[:200])).encode()
        (iso2022.decode(bytes(string[:200])) or "").encode()


def check(data):
    if element := attempt(ber.parse, data):
        check_strings(element)
    if plain := attempt(ber.definite, data):
        assert ber.definite(plain) == plain
    attempt(directory_name.to_text, data)
    attempt(read_label, data)
    if apdu := attempt(decode_apdu, data):
        assert decode_apdu(encode_apdu(apdu, strict=False)).identifier == apdu.identifier
        unsupported(apdu.extensions, KINDS)
        if old := attempt(to_1984, apdu):
            decode_apdu(encode_apdu(old, strict=False))
    if content := attempt(decode_content, data):
        assert type(decode_content(encode_content(content, strict=False))) is type(content)
        unsupported(content.heading.extensions if isinstance(content, IPM) else content.extensions, KINDS)
    if part := attempt(decode_body_part, data):
        decode_body_part(encode_body_part(part, strict=False))
