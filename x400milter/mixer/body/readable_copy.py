"""A copy of text that does not fit in an X.400 text part, with stand-ins for the characters at fault.

The exact text is encapsulated, and the copy goes before it, for those who would see only a file. On the way
back a copy is known by making it again from the part that follows it, and is left out.
"""

import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise

from x400milter.base.limits import Limits
from x400milter.mail.transfer import with_crlf
from x400milter.mixer.body import reading
from x400milter.mixer.body.parts import bp15, ftbp, harpoon, text
from x400milter.mixer.body.parts.leaf import Leaf, is_attachment, read_leaf
from x400milter.x400.charset import iso2022
from x400milter.x400.charset.stand_ins import TYPOGRAPHY, in_ascii, stand_in
from x400milter.x400.p2.body import FileTransfer, GeneralText, IA5Text, MimePart
from x400milter.x400.p2.ipm import BodyPart

# Other gateways of ours know a copy by these words, so they must stay as they are.
_PUNCTUATION = "The gateway simplified some punctuation."
_GUESSED = "The gateway guessed the character set."
_CHARACTERS = "The gateway replaced characters that X.400 cannot show."
_ONLY_THE_START = " This is only the beginning."
_SEE_THE_NEXT = " The next part is the exact text."
_LONGEST = 1024 * 1024  # longer text was hardly typed by a person, and a copy doubles its size
_KANA = re.compile("[\u3040-\u30ff]")
_CONTROLS = re.compile(r"[\x00\x0e\x0f\x1b\x80-\x9f]")


def make(leaf: Leaf, *, general_text: bool) -> text.TextPart | None:
    """The copy that goes before the leaf. None unless the leaf is plain text with something to read."""
    if leaf.media_type != text.PLAIN or is_attachment(leaf.header):
        return None
    exact = reading.text_of(text.PLAIN, leaf.parameters, leaf.data)
    if not exact.strip():
        return None
    remark = (_ONLY_THE_START if len(exact) > _LONGEST else "") + _SEE_THE_NEXT
    return with_stand_ins(exact[:_LONGEST], general_text=general_text, remark=remark)


def with_stand_ins(exact: str, *, general_text: bool, remark: str = "") -> text.TextPart:
    """The text with as few stand-ins as make it fit, and a last line that says so and adds `remark`."""
    plain = unicodedata.normalize("NFC", exact).translate(TYPOGRAPHY)
    change = _GUESSED if plain == exact else _PUNCTUATION  # text that fits as it is had a wrong label
    if part := text.from_text(f"{plain}\r\n[{change}{remark}]\r\n", general_text=general_text):
        return part
    plain = f"{_CONTROLS.sub('', plain)}\r\n[{_CHARACTERS}{remark}]\r\n"
    for keeps in _scripts_to_try(plain) if general_text else ():
        stand_ins = {ord(each): stand_in(each) for each in set(plain) if each > "\xff" and not keeps(each)}
        if part := text.from_text(plain.translate(stand_ins), general_text=True):
            return part
    plain = in_ascii(plain)
    # After a blank line, text that looks like a header is taken for text.
    return text.from_text(plain, general_text=False) or IA5Text(with_crlf(f"\n{plain}".encode()))


def _scripts_to_try(plain: str) -> Iterator[Callable[[str], object]]:
    """Tests for the characters to keep beside Latin-1, each stricter than the last."""
    if _KANA.search(plain):
        yield _is_japanese
    yield iso2022.single_set
    yield lambda _: False


def _is_japanese(character: str) -> bool:
    return bool(character.encode("iso-2022-jp", "ignore"))


def _is_copy_of(part: BodyPart, following: BodyPart, limits: Limits) -> bool:
    if not (isinstance(part, IA5Text | GeneralText) and part.data.endswith(f"{_SEE_THE_NEXT}]\r\n".encode())):
        return False
    if isinstance(following, FileTransfer):
        leaf = ftbp.to_mail(following)
    elif isinstance(following, MimePart):
        leaf = bp15.decapsulate(following)
    elif isinstance(following, IA5Text) and (entity := harpoon.find(following, limits)):
        leaf = read_leaf(entity)
    else:
        return False
    return any(part == make(leaf, general_text=general_text) for general_text in (True, False))


def without_copies(parts: Sequence[BodyPart], limits: Limits) -> list[BodyPart]:
    """The parts without the copies that `make` added. A copy that anyone has changed is kept."""
    kept = (part for part, following in pairwise(parts) if not _is_copy_of(part, following, limits))
    return [*kept, *parts[-1:]]
