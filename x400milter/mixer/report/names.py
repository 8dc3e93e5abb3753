"""The typed recipient fields of DSNs and MDNs as O/R names."""

import re

from x400milter.base.errors import AddressError
from x400milter.base.profile import Profile
from x400milter.mail.address import parse_mailbox
from x400milter.mail.report import split_typed
from x400milter.mixer.address.mapper import AddressMapper
from x400milter.x400.address.model import ORAddress
from x400milter.x400.address.rules import fault
from x400milter.x400.common import ORName

_DIRECTORY_NAME = re.compile(r"(?<=[/;])\s*+\(.*\)\Z")


def _or_address(text: str) -> ORAddress | None:
    address = ORAddress.from_text(_DIRECTORY_NAME.sub("", text[:4096]).replace("/;", "/"))
    return None if fault(address) else address


def _mail_address(text: str) -> str:
    try:
        return parse_mailbox(text).path
    except AddressError:
        # Exim names a pipe by its whole command line.
        addresses = [word for word in text.split() if "@" in word] if text.startswith("|") else []
        return addresses[0] if addresses else text  # the mapper mends missing quotes, and reads routes


def recipient_name(value: str | None, mapper: AddressMapper, profile: Profile) -> ORName | None:
    """None if the field is absent, or holds nothing that X.400 can name."""
    kind, text = split_typed(value or "")
    try:
        if kind == "x400":
            address = _or_address(text)
        else:
            address = mapper.to_x400(
                _mail_address(text), role="sender", x400_1984=profile.needs_1984_addresses
            )
    except AddressError:
        return None
    return ORName(address) if address else None
