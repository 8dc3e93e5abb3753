"""Message identifiers (RFC 2156 4.6.3 and 4.7.3)."""

import base64
import hashlib
import re
import secrets
from urllib.parse import quote as percent_encoded

from msgspec.structs import replace

from x400milter.base.errors import AddressError
from x400milter.mail.lexer import phrase, quote
from x400milter.mixer.notation import UB_LOCAL_IDENTIFIER
from x400milter.x400.address.model import DDA, ORAddress
from x400milter.x400.address.rules import fault
from x400milter.x400.charset.printable import complete_encoding, decode_ascii, encode_ascii, is_printable
from x400milter.x400.common import ORName
from x400milter.x400.p2.heading import IPMIdentifier

_UB_IPM_IDENTIFIER = 64
_LB_MILITARY_IDENTIFIER = 15
# Marks a user that was added only because a military message must have one.
_ADDED_USER = (DDA("MIXER", "id"),)

_ATOMS = r"[A-Za-z0-9!#$%&'*+/=?^_`{|}~.-]++"
_QUOTED = r'"(?>[ !#-\[\]-~]|\\[ -~])*+"'
_DOT_ATOM = re.compile(r"[A-Za-z0-9!#$%&'*+/=?^_`{|}~-]++(?>\.[A-Za-z0-9!#$%&'*+/=?^_`{|}~-]++)*+")
_ID_CONTENT = re.compile(rf"(?:{_ATOMS}|{_QUOTED})@(?:{_ATOMS}|\[[!-Z^-~]*+\])")
_MADE_IN_X400 = re.compile(r'"?([^*"]*+)\*([^"]*?)"?@MHS', re.IGNORECASE)
_REFERENCE = re.compile(
    r'(?P<id><[^<>]++>)|\((?>[^()\\]|\\.)*+\)|"(?P<quoted>(?>[^"\\<]|\\.)*+)"'
    r'|(?P<word>(?>[^\s<>(),"\\]|\\[^<]?)++)'
)
_NOT_PLAIN = re.compile(r"[^\t -~]+")
_CUT_ESCAPE = re.compile(r"\([^)]*$")
# A long msg-id is cut, and ends in a digest of the whole. Partners hold such identifiers from earlier
# releases, and queues are indexed by the digest, so neither may change.
_DIGEST_LENGTH = 16
_SHORTENED = re.compile(rf".{{40,}}-([a-z2-7]{{{_DIGEST_LENGTH}}}) *", re.IGNORECASE | re.ASCII)
_RANDOM_LENGTH = 12  # 60 bits
_ISSUED = re.compile(rf"<.*-[a-z2-7]{{{_RANDOM_LENGTH}}}")


def in_ascii(text: str) -> str:
    """Identifiers with %XX for what a header of 7 bits cannot hold."""
    return _NOT_PLAIN.sub(lambda found: percent_encoded(found[0], errors="replace"), text)


def split_references(text: str) -> list[str]:
    """The msg-ids of a field, in their angle brackets, and the phrases between them."""
    items: list[list[str]] = []
    in_phrase = False
    for found in _REFERENCE.finditer(text):
        if found["id"]:
            items.append([found["id"]])
            in_phrase = False
        elif word := found["quoted"] or found["word"]:
            if not in_phrase:
                items.append([])
            items[-1].append(word)
            in_phrase = True
    return [" ".join(words) for words in items]


def to_ipm_identifier(msg_id: str) -> IPMIdentifier:
    """From a msg-id in its angle brackets, or from a phrase."""
    return _identifier_and_digest(msg_id)[0]


def short_form(message_id: str) -> str | None:
    """The key by which to find a Message-ID that is too long for X.400 again. None if it fits."""
    return _identifier_and_digest(message_id)[1]


def short_form_in(identifier: IPMIdentifier) -> str | None:
    """The `short_form` of the Message-ID that this was shortened from, if it looks shortened."""
    found = _SHORTENED.fullmatch(identifier.local)
    return found[1].lower() if found else None


def _identifier_and_digest(msg_id: str) -> tuple[IPMIdentifier, str | None]:
    text = in_ascii(msg_id).strip()
    if text.startswith("<") and text.endswith(">"):
        text = text[1:-1].strip()
        if native := _made_in_x400(text):
            return native, None
    local = encode_ascii(text)
    if len(local) <= _UB_IPM_IDENTIFIER:
        return IPMIdentifier(local), None
    key = digest(text.encode(), _DIGEST_LENGTH)
    start = _CUT_ESCAPE.sub("", local[: _UB_IPM_IDENTIFIER - _DIGEST_LENGTH - 1])
    return IPMIdentifier(f"{start}-{key}"), key


def _made_in_x400(text: str) -> IPMIdentifier | None:
    found = _MADE_IN_X400.fullmatch(text)
    if not found or not is_printable(found[1]) or len(found[1]) > _UB_IPM_IDENTIFIER:
        return None
    if not found[2]:
        return IPMIdentifier(found[1])
    try:
        user = ORAddress.from_standard_text(found[2])
    except AddressError:
        return None
    return None if fault(user) else IPMIdentifier(found[1], ORName(user))


def is_from_mail(identifier: IPMIdentifier) -> bool:
    return identifier.user is None and _ID_CONTENT.fullmatch(decode_ascii(identifier.local)) is not None


def with_user(identifier: IPMIdentifier, gateway: ORAddress) -> IPMIdentifier:
    """The identifier with the user that a military message must have, added reversibly (RFC 6477 6 d)."""
    if identifier.user is not None:
        return identifier
    user = ORName(replace(gateway, ddas=_ADDED_USER))
    return IPMIdentifier(identifier.local.ljust(_LB_MILITARY_IDENTIFIER), user)


def _as_it_was(identifier: IPMIdentifier) -> IPMIdentifier:
    """Undoes `with_user`, and the padding of other gateways."""
    bare = IPMIdentifier(identifier.local.rstrip(" "))
    added = identifier.user.address.ddas == _ADDED_USER if identifier.user else is_from_mail(bare)
    return bare if added else identifier


def to_msg_id(identifier: IPMIdentifier) -> str:
    identifier = _as_it_was(identifier)
    if is_from_mail(identifier):
        return f"<{decode_ascii(identifier.local)}>"
    user = (
        "" if identifier.user is None or identifier.user.address == ORAddress() else identifier.user.address
    )
    local_part = f"{complete_encoding(in_ascii(identifier.local))}*{user}"
    return f"<{local_part if _DOT_ATOM.fullmatch(local_part) else quote(local_part)}@MHS>"


def to_reference(identifier: IPMIdentifier) -> str:
    """As In-Reply-To and References have it, which may be a phrase (4.7.3.5)."""
    identifier = _as_it_was(identifier)
    text = decode_ascii(identifier.local)
    if identifier.user is None and text.strip() and not _ID_CONTENT.fullmatch(text):
        return phrase(in_ascii(text))
    return to_msg_id(identifier)


def new_local_identifier(msg_id: str) -> str:
    """For the MTS identifier of something that we send. It begins as the msg-id does, and ends at random.

    4.6.3 takes the msg-id alone. But MTAs drop repeats by this identifier, and one msg-id may stand on
    several mails: on one that was sent again, or on the parts of one that was split by recipients.
    """
    start = in_ascii(msg_id)[: UB_LOCAL_IDENTIFIER - _RANDOM_LENGTH - 1]
    return f"{start}-{digest(secrets.token_bytes(), _RANDOM_LENGTH)}"


def could_be_ours(local_identifier: str) -> bool:
    """Whether it has the form that `new_local_identifier` gives."""
    return _ISSUED.fullmatch(local_identifier) is not None


def to_local_identifier(msg_id: str) -> str:
    """The identifier of 4.6.3. Two long msg-ids with one beginning stay different."""
    text = in_ascii(msg_id)
    if len(text) <= UB_LOCAL_IDENTIFIER:
        return text
    tail = "-" + digest(text.encode(), 12)
    return text[: UB_LOCAL_IDENTIFIER - len(tail)] + tail


def new_msg_id(seed: bytes, domain: str) -> str:
    """A msg-id that is as unique as its seed."""
    return f"<{digest(seed, 20)}@{domain}>"


def digest(data: bytes, length: int) -> str:
    return base64.b32encode(hashlib.sha256(data).digest()[:20])[:length].decode().lower()
