"""O/R attributes inside the local part of a mail address (RFC 2156 4.3.1)."""

import re
from contextlib import suppress

from x400milter.base.errors import AddressError
from x400milter.x400.address.model import ORAddress, PersonalName
from x400milter.x400.address.parser import parse_personal_name
from x400milter.x400.address.rules import is_whole
from x400milter.x400.address.text import format_for_mail

_EXCHANGE_PREFIX = "IMCEAX400-"
_EXCHANGE_ESCAPE = re.compile(r"\+([0-9A-Fa-f]{2})")
_SECOND_SPACE = re.compile(r"(?<= ) ")


def _from_exchange(text: str) -> str:
    """Exchange writes `_` for a slash and `+XX` for most other punctuation."""
    # Where semicolons separate the attributes, a slash is part of a value.
    slash = "$/" if ";" in text or "+3B" in text.upper() else "/"
    return _EXCHANGE_ESCAPE.sub(lambda found: chr(int(found[1], 16)), text.replace("_", slash))


def has_stray_space(local: str) -> bool:
    """Step 2 of RFC 2156 4.3.4 takes such a local part for a genuine mail address."""
    return local.startswith(" ") or local.endswith(" ") or "  " in local


def read_local_part(local: str, *, pasted: bool = True) -> ORAddress | None:
    """Stage I of RFC 2156 4.3.4, steps 2 to 5. None means that this is a genuine mail address.

    Without `pasted`, only the RFC's own spellings are read.
    """
    if has_stray_space(local):
        return None
    if "=" in local:
        text = local
        if local[: len(_EXCHANGE_PREFIX)].upper() == _EXCHANGE_PREFIX:
            text = _from_exchange(local[len(_EXCHANGE_PREFIX) :])
        with suppress(AddressError):
            if "/" in text or ";" in text:
                return ORAddress.from_text(text) if pasted else ORAddress.from_standard_text(text)
            # For the RFC, s=1,o=2 is a surname. Only a whole address leaves no doubt.
            if pasted and (found := ORAddress.from_text(text)).country and is_whole(found):
                return found
    name = parse_personal_name(local)
    return ORAddress(personal_name=name) if name else None


def _encoded_name(name: PersonalName) -> str:
    given = () if name.given_name is None else (name.given_name,)
    return ".".join((*given, *(name.initials or ""), name.surname))


def write_local_part(attributes: ORAddress) -> str:
    """Step 5 of mapping B in RFC 2156 4.3.5, before quoting."""
    if attributes.personal_name:
        # Reading it back tests every restriction of 4.1.2, and that it is not taken for attributes.
        short = _encoded_name(attributes.personal_name)
        if read_local_part(short) == attributes:
            return short
    text = format_for_mail(attributes)
    # Adjacent spaces would make the reply a genuine mail address (4.3.4, step 2).
    return _SECOND_SPACE.sub("$ ", text) if "  " in text else text
