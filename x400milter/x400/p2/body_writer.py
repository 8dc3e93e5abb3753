"""Writing an IPM and its body parts, as pieces that the caller joins once."""

from typing import assert_never

from x400milter.asn1 import ber
from x400milter.asn1.schema import present, unwritable
from x400milter.x400 import oids
from x400milter.x400.common_codec import optional, write_bits
from x400milter.x400.p2.body import (
    ITA2,
    BilaterallyDefined,
    ExtendedPart,
    External,
    FileTransfer,
    G3Fax,
    GeneralText,
    IA5Text,
    MimePart,
    OtherBasicPart,
    PartTag,
    Teletex,
)
from x400milter.x400.p2.delivery_codec import write_delivery_envelope
from x400milter.x400.p2.external import GENERAL_STRING, PARAMETERS, write_external
from x400milter.x400.p2.file_codec import write_file_data, write_file_parameters
from x400milter.x400.p2.heading_codec import INTERPERSONAL, write_heading
from x400milter.x400.p2.ipm import IPM, BodyPart, ForwardedMessage
from x400milter.x400.times import write_utc_time

Pieces = list[ber.Octets]

_TELETEX_STRING = 0x14
_NO_UNUSED_BITS = b"\0"


def write_ipm(tag: int, ipm: IPM, strict: bool) -> Pieces:
    body = [piece for part in ipm.body for piece in write_part(part, strict)]
    return ber.wrap(tag, write_heading(ipm.heading, strict), *ber.wrap(ber.SEQUENCE, *body))


def _ia5_text(part: IA5Text, strict: bool) -> Pieces:
    if strict and not part.data.isascii():
        raise unwritable("IA5 text holds 8-bit octets")
    parameters = INTERPERSONAL.write("IA5Parameters", {"repertoire": ITA2} if part.ita2 else {})
    return ber.wrap(PartTag.IA5_TEXT, parameters, *ber.wrap(ber.IA5_STRING, part.data))


def _g3_fax(part: G3Fax) -> Pieces:
    tree = present(pages=part.number_of_pages, nonBasic=optional(write_bits, part.parameters))
    pages = [piece for page in part.pages for piece in ber.wrap(ber.BIT_STRING, _NO_UNUSED_BITS, page)]
    return ber.wrap(
        PartTag.G3_FACSIMILE, INTERPERSONAL.write("G3Parameters", tree), *ber.wrap(ber.SEQUENCE, *pages)
    )


def _teletex(part: Teletex) -> Pieces:
    tree = present(
        pages=part.number_of_pages,
        telexCompatible=part.telex_compatible or None,
        nonBasic=part.parameters or None,
    )
    pages = [piece for page in part.pages for piece in ber.wrap(_TELETEX_STRING, page)]
    return ber.wrap(
        PartTag.TELETEX, INTERPERSONAL.write("TeletexParameters", tree), *ber.wrap(ber.SEQUENCE, *pages)
    )


def _message(part: ForwardedMessage, strict: bool) -> Pieces:
    tree = present(
        deliveryTime=optional(write_utc_time, part.delivery_time),
        envelope=write_delivery_envelope(part.envelope, strict),
    )
    parameters = INTERPERSONAL.write("MessageParameters", tree, strict)
    return ber.wrap(PartTag.MESSAGE, parameters, *write_ipm(ber.SEQUENCE, part.ipm, strict))


def _external(external: External, tag: int) -> Pieces:
    return write_external(external.type, external.value, tag=tag, octet_aligned=external.octet_aligned)


def _extended(parameters_type: str, parameters: bytes, data_type: str, data: Pieces) -> Pieces:
    return ber.wrap(
        PartTag.EXTENDED,
        *write_external(parameters_type, parameters, tag=PARAMETERS),
        *write_external(data_type, *data),
    )


def _general_text(part: GeneralText, strict: bool) -> Pieces:
    sets = INTERPERSONAL.write("GeneralTextParameters", part.character_sets, strict)
    return _extended(
        oids.GENERAL_TEXT_PARAMETERS, sets, oids.GENERAL_TEXT, ber.wrap(GENERAL_STRING, part.data)
    )


def _file(part: FileTransfer, strict: bool) -> Pieces:
    parameters = write_file_parameters(part, strict)
    return _extended(oids.FILE_TRANSFER_PARAMETERS, parameters, oids.FILE_TRANSFER, write_file_data(part))


def _mime(part: MimePart, strict: bool) -> Pieces:
    tree = {
        "contentType": part.content_type,
        "parameters": [{"name": name, "value": value} for name, value in part.parameters],
        "fields": part.fields,
    }
    parameters = INTERPERSONAL.write("MimeParameters", tree, strict)
    return _extended(
        oids.MIME_BODY_PARAMETERS, parameters, oids.MIME_BODY, ber.wrap(ber.OCTET_STRING, part.data)
    )


def write_part(part: BodyPart, strict: bool) -> Pieces:
    match part:
        case IA5Text():
            return _ia5_text(part, strict)
        case GeneralText():
            return _general_text(part, strict)
        case FileTransfer():
            return _file(part, strict)
        case ForwardedMessage():
            return _message(part, strict)
        case MimePart():
            return _mime(part, strict)
        case BilaterallyDefined():
            return ber.wrap(PartTag.BILATERALLY_DEFINED, part.data)
        case Teletex():
            return _teletex(part)
        case G3Fax():
            return _g3_fax(part)
        case ExtendedPart():
            parameters = _external(part.parameters, PARAMETERS) if part.parameters else []
            return ber.wrap(PartTag.EXTENDED, *parameters, *_external(part.data, ber.EXTERNAL))
        case OtherBasicPart():
            return [part.encoding]
        case _:
            assert_never(part)
