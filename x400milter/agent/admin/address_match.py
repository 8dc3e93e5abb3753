"""Finds the queue's spelling of an address that an operator types."""

import contextlib

from msgspec import Struct

from x400milter.base.errors import AddressError
from x400milter.mixer.address.mapper import AddressMapper
from x400milter.x400.address.downgrade import upgrade_address
from x400milter.x400.address.model import ORAddress
from x400milter.x400.address.text import has_only_levels


class AddressMatcher(Struct, frozen=True):
    """The ways in which the queue may spell one address, all in lower case."""

    whole: frozenset[str]
    ending: str | None = None  # an O/R prefix is written last

    def parts(self) -> tuple[str, ...]:
        """As `Search.addresses`."""
        return (*(f"<{form}>" for form in sorted(self.whole)), *([f"{self.ending}>"] if self.ending else []))

    def match(self, address: str) -> bool:
        return any(
            form in self.whole or (self.ending is not None and form.endswith(self.ending))
            for form in _spellings(address)
        )


def _spellings(text: str) -> set[str]:
    """An address in lower case, and also as it was routed, if it is an O/R address in another form."""
    forms = {text.lower()}
    if text.startswith("/") and ("/DD." in text or "/EXT-" in text):
        with contextlib.suppress(AddressError):
            forms.add(str(upgrade_address(ORAddress.from_standard_text(text))).lower())
    return forms


def address_matcher(text: str, mapper: AddressMapper) -> AddressMatcher:
    """Of a mail address, an O/R address or an O/R prefix. Raises AddressError for anything else."""
    text = text.strip().removeprefix("<").removesuffix(">")
    if "@" in text:
        forms = {text}
        for role in ("recipient", "sender"):
            with contextlib.suppress(AddressError):
                forms.add(str(mapper.to_x400(text, role=role)))
        return AddressMatcher(frozenset(form.lower() for form in forms))
    address = ORAddress.from_text(text)
    written = str(address).lower()
    return AddressMatcher(frozenset(_spellings(str(address))), written if has_only_levels(address) else None)
