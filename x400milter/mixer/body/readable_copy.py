"""A plainer copy of text that only its typography keeps out of GeneralText (RFC 1502 5.2).

Mail programs put in dashes, ellipses and narrow spaces unasked, and no set that X.400 readers know has
them. The exact text is encapsulated, and the copy goes before it, for those who would see only a file.
"""

import unicodedata
from collections.abc import Sequence
from itertools import pairwise

from x400milter.mail.charsets import decode_text
from x400milter.mixer.body import bp15, ftbp, text
from x400milter.mixer.body.leaf import Leaf, is_attachment, make_leaf
from x400milter.x400.p2.body import FileTransfer, GeneralText, IA5Text, MimePart
from x400milter.x400.p2.ipm import BodyPart

_ALONE = "\r\n[The gateway simplified some punctuation.]\r\n"
_BEFORE_THE_ORIGINAL = "\r\n[The gateway simplified some punctuation. The next part is the exact text.]\r\n"
_LONGEST = 256 * 1024  # longer text was hardly typed by a person, and a copy doubles its size
_PLAINER = {
    "‐‑‒–−": "-",
    "—―": "--",
    "‘’‚‛′": "'",
    "“”„‟″": '"',
    "‹": "<",
    "›": ">",
    "…": "...",
    "•‣⁃▪●◦": "*",
    "™": "(TM)",
    "№": "No.",
    "→": "->",
    "←": "<-",
    "≤": "<=",
    "≥": ">=",
    "\u2002\u2003\u2004\u2005\u2006\u2007\u2008\u2009\u200a\u202f": " ",
    "\u200b\u200c\u200d\u200e\u200f\u202a\u202c\u2060\ufeff\ufffc": "",
}
_TRANSLATION = {ord(character): plain for group, plain in _PLAINER.items() for character in group}


def make(leaf: Leaf, *, alone: bool = False) -> text.TextPart | None:
    """None unless the leaf is text that fits once it is simplified."""
    if leaf.media_type != text.PLAIN or is_attachment(leaf.header) or len(leaf.data) > _LONGEST:
        return None
    exact = decode_text(leaf.data, leaf.parameters.get("charset", "utf-8")) or ""
    plain = unicodedata.normalize("NFC", exact).translate(_TRANSLATION)
    if plain == exact:
        return None
    data = (plain + (_ALONE if alone else _BEFORE_THE_ORIGINAL)).encode()
    copy = make_leaf(text.PLAIN, data, {"charset": "utf-8"})
    return text.to_x400(copy, general_text=True, recode=True, most_pages=0)


def _is_copy_of(part: BodyPart, following: BodyPart) -> bool:
    if not (isinstance(part, IA5Text | GeneralText) and part.data.endswith(_BEFORE_THE_ORIGINAL.encode())):
        return False
    if isinstance(following, FileTransfer):
        return part == make(ftbp.to_mail(following))
    return isinstance(following, MimePart) and part == make(bp15.decapsulate(following))


def without_copies(parts: Sequence[BodyPart]) -> list[BodyPart]:
    """The parts without the copies that `make` added. A copy that anyone has changed is kept."""
    return [*(part for part, following in pairwise(parts) if not _is_copy_of(part, following)), *parts[-1:]]
