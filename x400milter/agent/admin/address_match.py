"""Finds the queue's spelling of an address that an operator types."""

import contextlib

from msgspec import Struct

from x400milter.base.errors import AddressError
from x400milter.mixer.address.mapper import AddressMapper
from x400milter.x400.address.model import ORAddress
from x400milter.x400.address.text import has_only_levels


class AddressMatcher(Struct, frozen=True):
    """The ways in which the queue may spell one address, all in lower case."""

    whole: frozenset[str]
    ending: str | None = None  # an O/R prefix is written last

    def match(self, address: str) -> bool:
        address = address.lower()
        return address in self.whole or (self.ending is not None and address.endswith(self.ending))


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
    return AddressMatcher(frozenset({written}), written if has_only_levels(address) else None)
