"""Mail addresses inside domain-defined attributes (RFC 2156 4.3.2)."""

import re

from x400milter.base.errors import AddressError
from x400milter.mail.address import (
    ascii_domain,
    is_local_part,
    join_address,
    join_route,
    parse_mailbox,
    split_address,
    split_route,
)
from x400milter.x400.address.downgrade import long_dda, with_long_dda
from x400milter.x400.address.model import DDA, ORAddress
from x400milter.x400.charset.printable import decode_ascii, encode_ascii, is_printable

_TYPES = ("RFC-822", "RFC822C1", "RFC822C2", "RFC822C3")
# Exchange's type, and that of RFC 987 for bang paths. They are read but never written.
_OTHER_TYPES = ("SMTP", "UUCP")

_BEYOND_ASCII = re.compile(r"[^\x00-\x7f]")
_EMBEDDED_CHARACTER = re.compile(r"\\x\{([89A-F][0-9A-F]|[1-9A-F][0-9A-F]{2,4})\}|\\.")


def from_bang_path(path: str) -> str:
    """RFC 976: `a!b!user` is `b!user@a.uucp`, and `a!b.example!user` is `user@b.example`."""
    *hosts, user = path.split("!")
    if not hosts or not user or not all(hosts):
        return path
    last_domain = max((at for at, host in enumerate(hosts) if "." in host), default=None)
    if last_domain is None:
        return f"{'!'.join([*hosts[1:], user])}@{hosts[0]}.uucp"
    return f"{'!'.join([*hosts[last_domain + 1 :], user])}@{hosts[last_domain]}"


def well_formed(address: str) -> str:
    """The address as given, with A-labels and any quotes that it lacks. Raises AddressError."""
    local, domain = split_address(address)
    spelt = address[: -len(domain) - 1]
    domain = ascii_domain(domain)
    return (
        f"{spelt}@{domain}" if is_local_part(spelt) and "\\x{" not in spelt else join_address(local, domain)
    )


def wrap(path: str, base: ORAddress) -> ORAddress:
    """`base` with the mail address added. What is not ASCII goes as `\\x{F6}` (RFC 6533 3)."""
    text = path if path.isascii() else _BEYOND_ASCII.sub(lambda found: f"\\x{{{ord(found[0]):X}}}", path)
    try:
        return with_long_dda(base, _TYPES, encode_ascii(text))
    except AddressError as error:
        raise AddressError(f"the address {path[:60]}... is too long for X.400: {error}") from None


def _as_mail_address(text: str) -> str | None:
    if "@" not in text:
        text = decode_ascii(text)  # some gateways escape twice
    text = text.strip(" ")
    if "@" not in text:
        text = from_bang_path(text)
    if "\\x{" in text:
        text = _EMBEDDED_CHARACTER.sub(lambda found: chr(int(found[1], 16)) if found[1] else found[0], text)
    if not text.isprintable():
        return None
    try:
        if text.endswith((">", ")")):
            text = parse_mailbox(text).path
        route, address = split_route(text)
        return join_route(tuple(map(ascii_domain, route)), well_formed(address))
    except AddressError:
        return None


def _carried_text(address: ORAddress) -> str | None:
    teletex = tuple(
        DDA(dda.type.decode("latin-1"), dda.value.decode("latin-1")) for dda in address.teletex_ddas
    )
    for types in (_TYPES, *((name,) for name in _OTHER_TYPES)):
        texts = set()
        if (text := long_dda(address.ddas, types)) is not None:
            texts.add(decode_ascii(text))
        if teletex and (text := long_dda(teletex, types)) is not None:
            texts.add(decode_ascii(text) if is_printable(text) else text)
        if texts:
            # With both string types it is valid only if they agree.
            return texts.pop() if len(texts) == 1 else None
    return None


def unwrap(address: ORAddress) -> str | None:
    """Mapping A of RFC 2156 4.3.5. None unless it carries one address that is safe to write."""
    text = _carried_text(address) if address.ddas or address.teletex_ddas else None
    return _as_mail_address(text) if text and text.isascii() else None
