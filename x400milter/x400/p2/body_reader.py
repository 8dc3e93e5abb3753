"""Reading an IPM and its body parts. Data is copied once, and never passes through asn1tools."""

from collections.abc import Callable

from x400milter.asn1 import ber
from x400milter.asn1.schema import Members, Tree, leading_members, members, plain
from x400milter.base.errors import DecodeError, LimitExceeded
from x400milter.base.limits import Limits
from x400milter.x400 import oids
from x400milter.x400.common_codec import FAX_PARAMETER_BITS, optional, read_bits, read_number
from x400milter.x400.p2.body import (
    ITA2,
    BilaterallyDefined,
    ExtendedPart,
    G3Fax,
    GeneralText,
    IA5Text,
    MimePart,
    OtherBasicPart,
    PartTag,
    Teletex,
)
from x400milter.x400.p2.delivery_codec import read_delivery_envelope
from x400milter.x400.p2.external import (
    GENERAL_STRING,
    PARAMETERS,
    ExternalView,
    read_external,
    string_contents,
)
from x400milter.x400.p2.file_codec import read_file
from x400milter.x400.p2.heading_codec import INTERPERSONAL, read_heading
from x400milter.x400.p2.ipm import IPM, BodyPart, ForwardedMessage
from x400milter.x400.times import read_utc_time

_IPM = 0xA0
# The type of forwarded content ends in that of the content: P2 of 1984 and of 1988, and P772.
_FORWARDED_IPMS = frozenset(
    f"2.6.1.4.17.{content_type}" for content_type in ("2.6.1.10.0", "2.6.1.10.1", "1.3.26.0.4406.0.4.1")
)


def _tag_number(tag: int) -> int:
    if tag <= 0xFF:
        return tag & 0x1F
    number = 0
    for octet in tag.to_bytes((tag.bit_length() + 7) // 8)[1:]:
        number = number << 7 | octet & 0x7F
    return number


class BodyReader:
    """Reads one content, counting its parts and its nesting against the limits."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._parts = 0
        self._nesting = 0

    def ipm(self, element: ber.Element) -> IPM:
        heading, body = leading_members(element, "IPM", ber.SET, ber.SEQUENCE)
        return IPM(read_heading(heading, self._limits), tuple(map(self.part, ber.children(body))))

    def part(self, element: ber.Element) -> BodyPart:
        self._parts += 1
        if self._parts > self._limits.parts:
            raise LimitExceeded(f"there are more than {self._limits.parts} body parts (limits.parts)")
        try:
            part = self._known_part(element)
        except LimitExceeded:
            raise
        except DecodeError:
            # One bad part must not cost the reader the others, and it can still be passed on whole.
            part = None
        return part or OtherBasicPart(_tag_number(element.tag), bytes(element.raw))

    def _known_part(self, element: ber.Element) -> BodyPart | None:
        if element.tag & ~ber.CONSTRUCTED == PartTag.BILATERALLY_DEFINED:
            return BilaterallyDefined(bytes(ber.octets(element)))
        if element.tag == PartTag.EXTENDED:
            return self._extended(element)
        if element.tag not in _BASIC:
            return None
        inside = ber.children(element)
        parameters, data = next(inside, None), next(inside, None)
        if parameters is None or data is None:
            return None
        return _BASIC[element.tag](self, parameters, data)

    def _tree(self, type_name: str, parameters: ber.Element) -> Tree:
        return INTERPERSONAL.read(type_name, plain(parameters, self._limits))

    def _members(self, type_name: str, parameters: ber.Element | None) -> Members:
        if parameters is None or (parameters.tag == ber.SET and not parameters.value):
            return Members()
        return members(self._tree(type_name, parameters))

    def _ia5_text(self, parameters: ber.Element | None, data: ber.Element) -> IA5Text:
        ita2 = self._members("IA5Parameters", parameters).get("repertoire") == ITA2
        return IA5Text(bytes(string_contents(data)), ita2)

    def _pages(self, data: ber.Element) -> list[ber.Element]:
        pages = []
        for page in ber.children(data):
            pages.append(page)
            if len(pages) > self._limits.parts:
                raise LimitExceeded(f"a body part has more than {self._limits.parts} pages (limits.parts)")
        return pages

    def _g3_fax(self, parameters: ber.Element | None, data: ber.Element) -> G3Fax:
        found = self._members("G3Parameters", parameters)
        pages = self._pages(data)
        if any(page.tag & ~ber.CONSTRUCTED != ber.BIT_STRING for page in pages):
            raise DecodeError("a page of a facsimile is not a BIT STRING")
        return G3Fax(
            tuple(ber.bit_string(page)[0] for page in pages),
            optional(read_number, found.get("pages")),
            read_bits(found["nonBasic"], FAX_PARAMETER_BITS) if "nonBasic" in found else None,
        )

    def _teletex(self, parameters: ber.Element | None, data: ber.Element) -> Teletex:
        found = self._members("TeletexParameters", parameters)
        return Teletex(
            tuple(bytes(string_contents(page)) for page in self._pages(data)),
            optional(read_number, found.get("pages")),
            found.get("telexCompatible", False),
            tuple(map(bytes, found.get("nonBasic", ()))),
        )

    def _message(self, parameters: ber.Element | None, data: ber.Element) -> ForwardedMessage:
        if self._nesting >= self._limits.mime_depth:
            raise LimitExceeded(
                f"messages are forwarded more than {self._limits.mime_depth} deep (limits.mime_depth)"
            )
        found = self._members("MessageParameters", parameters)
        self._nesting += 1
        try:
            ipm = self.ipm(data)
        finally:
            self._nesting -= 1
        envelope = optional(read_delivery_envelope, found.get("envelope"))
        return ForwardedMessage(ipm, read_utc_time(found.get("deliveryTime")), envelope)

    def _extended(self, element: ber.Element) -> BodyPart:
        inside = ber.children(element)
        member, parameters = next(inside, None), None
        if member and member.tag == PARAMETERS:
            # The tag is implicit, but some senders put a whole EXTERNAL under it.
            inner = next(ber.children(member), member)
            parameters = read_external(inner if inner.tag == ber.EXTERNAL else member)
            member = next(inside, None)
        if member is None or member.tag != ber.EXTERNAL:
            raise DecodeError("an extended body part has no data")
        data = read_external(member)
        part = self._known_extended(parameters, data)
        return part or ExtendedPart(data.copy(), parameters.copy() if parameters else None)

    def _known_extended(self, view: ExternalView | None, data: ExternalView) -> BodyPart | None:
        if data.type == oids.BILATERALLY_DEFINED:
            return BilaterallyDefined(bytes(data.string(ber.OCTET_STRING)))
        if data.type in _FORWARDED_IPMS:
            return self._forwarded_content(view, data)
        if data.type not in _WITH_PARAMETERS:
            return None
        parameters = view.element() if view else None
        if data.type == oids.FILE_TRANSFER:
            return read_file(parameters, data.element(), self._limits)
        if data.type == oids.GENERAL_TEXT:
            sets = self._tree("GeneralTextParameters", parameters) if parameters else ()
            return GeneralText(tuple(map(read_number, sets)), bytes(data.string(GENERAL_STRING)))
        if data.type == oids.MIME_BODY:
            return self._mime(parameters, data) if parameters else None
        if data.type == oids.IA5_TEXT and data.octet_aligned:
            return IA5Text(bytes(data.string(ber.IA5_STRING)))
        return _BASIC[_BASIC_BY_OID[data.type]](self, parameters, data.element())

    def _forwarded_content(self, view: ExternalView | None, data: ExternalView) -> ForwardedMessage | None:
        """X.420 7.4.16. None for a notification, which has no form as a forwarded message."""
        content = data.string(ber.OCTET_STRING)
        if not content or content[0] != _IPM:
            return None
        # The delivery time and envelope are as in body part 9. Mail has no place for the others.
        given = ber.children(view.element()) if view else ()
        known = [member.raw for member in given if member.tag & ~ber.CONSTRUCTED in (0x80, 0x81)]
        parameters = ber.embedded(ber.tlv(ber.SET, *known), data.origin)
        return self._message(parameters, ber.embedded(content, data.origin))

    def _mime(self, parameters: ber.Element, data: ExternalView) -> MimePart:
        tree = self._tree("MimeParameters", parameters)
        return MimePart(
            tree["contentType"],
            tuple((parameter["name"], parameter["value"]) for parameter in tree["parameters"]),
            tuple(tree["fields"]),
            bytes(data.string(ber.OCTET_STRING)),
        )


_BASIC: dict[int, Callable[[BodyReader, ber.Element | None, ber.Element], BodyPart]] = {
    PartTag.IA5_TEXT: BodyReader._ia5_text,
    PartTag.G3_FACSIMILE: BodyReader._g3_fax,
    PartTag.TELETEX: BodyReader._teletex,
    PartTag.MESSAGE: BodyReader._message,
}
_BASIC_BY_OID = {
    oids.IA5_TEXT: PartTag.IA5_TEXT,
    oids.G3_FACSIMILE: PartTag.G3_FACSIMILE,
    oids.TELETEX: PartTag.TELETEX,
    oids.MESSAGE: PartTag.MESSAGE,
    oids.MM_MESSAGE: PartTag.MESSAGE,  # RFC 6477 6
}
_WITH_PARAMETERS = {*_BASIC_BY_OID, oids.FILE_TRANSFER, oids.GENERAL_TEXT, oids.MIME_BODY}
