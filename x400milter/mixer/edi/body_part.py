"""An interchange as the only body part of an IPM, in the form that `edi_body` names.

A form that cannot hold the octets as they are is refused, since they are never altered to fit.
"""

import codecs
import re

from x400milter.base.errors import Refused
from x400milter.base.failure import Diagnostic, Failure, Reason
from x400milter.base.profile import Profile
from x400milter.base.text import printable_ascii
from x400milter.mail.parameters import parameter_field
from x400milter.mixer.body.parts import file_names, ftbp
from x400milter.mixer.body.parts.interchange import CODE_EXTENSION
from x400milter.mixer.body.parts.leaf import DISPOSITION, OCTET_STREAM, make_leaf
from x400milter.mixer.edi.finding import Interchange
from x400milter.x400.charset import iso2022
from x400milter.x400.p2.body import BilaterallyDefined, GeneralText, IA5Text
from x400milter.x400.p2.ipm import BodyPart

_EIGHT_BIT = re.compile(rb"[\x80-\xff]")
_BYTE_ORDER_MARKS = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)


def to_body_part(interchange: Interchange, profile: Profile) -> BodyPart:
    """Raises Refused."""
    octets = interchange.octets
    match profile.edi_body:
        case "ia5":
            _refuse_any(_EIGHT_BIT, interchange, "IA5 text, which has only 7 bits")
            return IA5Text(octets)
        case "latin1":
            _refuse_any(CODE_EXTENSION, interchange, "Latin-1 text, where it would switch character sets")
            return GeneralText(iso2022.LATIN_1, iso2022.LATIN_1_ESCAPES + octets)
        case "ftbp":
            # Every reader of file transfer parts knows the "unknown attachment".
            name = {"filename": file_names.in_latin(interchange.file_name)}
            disposition = parameter_field(DISPOSITION, "attachment", name)
            return ftbp.to_x400(make_leaf(OCTET_STREAM, octets, fields=[disposition]))
        case _:
            return BilaterallyDefined(octets)


def _refuse_any(unfit: re.Pattern[bytes], interchange: Interchange, form: str) -> None:
    if not (found := unfit.search(interchange.octets)):
        return
    what = f"has the 8-bit octet 0x{found[0].hex().upper()}" if found[0] > b"\x7f" else "has a control octet"
    what += f" at offset {found.start()}"
    if found.start() == 0 and interchange.octets.startswith(_BYTE_ORDER_MARKS):
        what = "begins with the 8-bit octets of a byte order mark"
    text = f"{interchange.file_name[:80]} {what}, but the recipient takes {form} (profile.edi_body)"
    raise Refused(
        Failure(
            "5.6.3", printable_ascii(text), Reason.CONVERSION_NOT_PERFORMED, Diagnostic.CONVERSION_IMPRACTICAL
        )
    )
