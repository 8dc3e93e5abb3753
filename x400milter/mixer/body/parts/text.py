"""text/plain and the three X.400 parts for text: IA5, GeneralText and Teletex (RFC 2157 6.1, 6.2, 6.7)."""

import codecs
import re
from collections.abc import Collection
from functools import lru_cache

from x400milter.base.limits import Limits
from x400milter.mail import transfer
from x400milter.mail.charsets import codec_name, decode_text
from x400milter.mail.header import Header
from x400milter.mail.mime_writer import content_type
from x400milter.mail.sevenbit import guess_charset
from x400milter.mixer.body.parts.leaf import Leaf, make_leaf
from x400milter.x400.charset import iso2022
from x400milter.x400.p2.body import GeneralText, IA5Text, OtherBasicPart, Teletex
from x400milter.x400.p2.body_iso6937 import iso6937_text

PLAIN = "text/plain"
_UTF_8_WITH_MARK = "utf-8-sig"
_TELETEX = "Teletex"
_PAGE_END = b"\f"
_NUMBERED_CHARSET = re.compile(r"x-iso((?:-[1-9]\d{0,3}){1,16})")
_SET_OF_CODEC = {codec_name(charset): number for number, charset in iso2022.CHARSETS.items()}
# A gateway would take an IA5 part that begins so for something else (RFC 2157 2.2).
_RESERVED_START = re.compile(rb"MIME-Version[ \t]*:|RFC-822-Headers:", re.IGNORECASE)
_C1_CONTROL = re.compile("[\x80-\x9f]")
_NOT_CONTROLS = b"\t\r\n" + bytes(range(0x20, 0x7F)) + bytes(range(0x80, 0x100))

TextPart = IA5Text | GeneralText | Teletex


def to_x400(
    leaf: Leaf, *, general_text: bool, recode: bool, most_pages: int, allow_c1: bool = False
) -> TextPart | None:
    """The most widely readable part that has every character. None if there is none.

    C1 controls mean Windows text under an ISO label, whose euro signs and quotes would not show. `allow_c1`
    is for when the mail would otherwise be refused.
    """
    charset = leaf.parameters.get("charset", "us-ascii").strip().lower()
    if charset == _TELETEX.lower():
        pages = tuple(leaf.data.removesuffix(_PAGE_END).split(_PAGE_END, most_pages))
        return Teletex(pages, number_of_pages=len(pages)) if len(pages) <= most_pages else None
    if general_text and (numbered := _NUMBERED_CHARSET.fullmatch(charset)):
        return GeneralText(tuple(sorted({int(number) for number in numbered[1].split("-")[1:]})), leaf.data)
    text = decode_text(leaf.data, charset)
    if text is None and (codec_name(charset) == "ascii" or leaf.data.isascii()):
        text = None if b"\x1b" in leaf.data else decode_text(leaf.data, "utf-8")
    # Many readers take a NUL for the end of the text.
    if text is None or "\0" in text:
        return None
    if codec_name(charset) in ("utf-8", "ascii"):
        text = text.removeprefix("\ufeff")  # a byte order mark is no character of the text
    if text.isascii():
        data = transfer.with_crlf(text.encode("ascii"))
        unchanged = recode or text.encode("ascii") == leaf.data
        return IA5Text(data) if unchanged and not _RESERVED_START.match(data) else None
    if recode and not allow_c1 and _C1_CONTROL.search(text):
        return None
    own_set = _SET_OF_CODEC.get(codec_name(charset))
    if not general_text or not (recode or own_set or codec_name(charset) == "iso2022_jp"):
        return None
    lines = text.replace("\r\n", "\n").replace("\n", "\r\n")
    encoded = iso2022.encode(lines, [own_set] if own_set else [])
    return None if encoded is None else GeneralText(*encoded)


def utf_8_leaf(text: str) -> Leaf:
    return _leaf(text.encode(errors="replace"), "utf-8")


def from_text(text: str, *, general_text: bool) -> TextPart | None:
    """As `to_x400`, for text that the gateway has made."""
    return to_x400(utf_8_leaf(text), general_text=general_text, recode=True, most_pages=0)


def lost_parameters(leaf: Leaf, part: TextPart) -> dict[str, str]:
    """What `with_parameters` needs to restore the leaf: its charset only if the text was recoded."""
    parameters = leaf.parameters
    charset = parameters.pop("charset", "us-ascii")
    codec = codec_name(charset)
    if codec in ("utf-8", "ascii") and leaf.data.startswith(codecs.BOM_UTF8):
        return {**parameters, "charset": _UTF_8_WITH_MARK}
    if not isinstance(part, GeneralText) or codec is None:
        return parameters
    own_sets = iso2022.JAPANESE if codec == "iso2022_jp" else (iso2022.ASCII, _SET_OF_CODEC.get(codec))
    return parameters if part.character_sets == own_sets else {**parameters, "charset": charset}


def to_mail(part: TextPart, *, recode: bool) -> Leaf:
    if isinstance(part, IA5Text):
        return _from_ia5(part)
    if isinstance(part, GeneralText):
        return _from_general_text(part, recode)
    return _from_teletex(part, recode)


def _leaf(data: bytes, charset: str) -> Leaf:
    return Leaf(_header(charset), transfer.with_crlf(data))


@lru_cache(maxsize=32)
def _header(charset: str) -> Header:
    return Header((content_type(PLAIN, {"charset": charset}),))


def from_iso6937(part: OtherBasicPart, limits: Limits) -> Leaf | None:
    if (text := iso6937_text(part, limits)) is None:
        return None
    charset = _best_charset(text, ())
    return _leaf(text.encode(charset), charset)


def _from_ia5(part: IA5Text) -> Leaf:
    data = bytes(part.data)
    if data.isascii():
        return _leaf(data, "US-ASCII")
    return _leaf(data, "UTF-8" if guess_charset(data) == "UTF-8" else "ISO-8859-1")


def _from_general_text(part: GeneralText, recode: bool) -> Leaf:
    data = bytes(part.data)
    text = iso2022.decode(data, part.character_sets)
    if text is not None:
        charset = _best_charset(text, part.character_sets)
        if recode or charset != "UTF-8":
            return _leaf(text.encode(charset), charset)
    numbers = sorted({abs(number) for number in part.character_sets})[:16] or [iso2022.ASCII]
    return make_leaf(PLAIN, data, {"charset": "-".join(["x-iso", *map(str, numbers)])})


def _teletex_text(pages: list[bytes]) -> str | None:
    try:
        # Each page starts in the initial sets again.
        return "".join(iso2022.decode_teletex(page, "strict") for page in pages)
    except ValueError:
        return None


def _from_teletex(part: Teletex, recode: bool) -> Leaf:
    pages = [bytes(page).removesuffix(_PAGE_END) + _PAGE_END for page in part.pages]
    text = _teletex_text(pages) if recode else None
    if text is None:
        return make_leaf(PLAIN, b"".join(pages), {"charset": _TELETEX})
    charset = _best_charset(text, ())
    return _leaf(text.encode(charset), charset)


def _best_charset(text: str, declared: Collection[int]) -> str:
    if {42, 87} & set(declared) and decode_text(text.encode("iso-2022-jp", "replace"), "iso-2022-jp") == text:
        return "ISO-2022-JP"
    if text.isascii() and iso2022.CHARSETS.keys().isdisjoint(declared):
        return "US-ASCII"
    number = iso2022.single_set(text, declared)
    return "UTF-8" if number is None else iso2022.CHARSETS[number]


def with_parameters(leaf: Leaf, parameters: dict[str, str]) -> Leaf:
    """The text under the parameters that it had in mail, and in that charset if it still fits."""
    own = leaf.parameters.get("charset", "US-ASCII")
    wanted = parameters.get("charset", own)
    data, charset = leaf.data, own
    codec = "utf-8" if codec_name(wanted) == "ascii" else codec_name(wanted)
    text = decode_text(data, own)
    if wanted != own and codec and text is not None:
        try:
            data, charset = text.encode(codec), "UTF-8" if codec.startswith("utf-8") else wanted
        except LookupError, ValueError:
            data = leaf.data
    return make_leaf(PLAIN, data, {**parameters, "charset": charset})


def encoding_for(leaf: Leaf) -> str:
    """Control characters call for quoted-printable (RFC 2157 2.2), but for the escapes of ISO-2022-JP."""
    quote = (
        leaf.data.translate(None, _NOT_CONTROLS)
        and leaf.parameters.get("charset", "").upper() != "ISO-2022-JP"
    )
    return "quoted-printable" if quote else "text"
