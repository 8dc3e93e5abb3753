"""O/R addresses for systems of 1984, which know no extension attributes (RFC 1328 3)."""

from msgspec.structs import replace

from x400milter.base.errors import AddressError
from x400milter.x400.address.equivalence import COMMON_DDA, plainest, without_needless_universal
from x400milter.x400.address.model import DDA, ORAddress
from x400milter.x400.address.rules import MAX_DDA_VALUE, MAX_DDAS, fault
from x400milter.x400.charset.printable import decode_ascii, encode_ascii

_WRAPPER_TYPES = ("X400-88", "X400-C1", "X400-C2", "X400-C3")


def _of_1984(address: ORAddress) -> ORAddress:
    return ORAddress(
        country=address.country,
        admd=address.admd,
        prmd=address.prmd,
        organization=address.organization,
        units=address.units,
        personal_name=address.personal_name,
        network_address=address.network_address,
        terminal_id=address.terminal_id,
        numeric_user_id=address.numeric_user_id,
        ddas=address.ddas,
    )


def is_1984(address: ORAddress) -> bool:
    return address == _of_1984(address)


def with_long_dda(base: ORAddress, types: tuple[str, ...], value: str) -> ORAddress:
    """`base` with a value that runs on through as many of `types` as it needs (RFC 2156 4.3.2)."""
    room = (MAX_DDAS - len(base.ddas)) * MAX_DDA_VALUE
    if len(value) > room:
        raise AddressError(f"it takes {len(value)} characters in an O/R address, which has room for {room}")
    pieces = (value[at : at + MAX_DDA_VALUE] for at in range(0, len(value), MAX_DDA_VALUE))
    return replace(base, ddas=(*map(DDA, types, pieces, strict=False), *base.ddas))


def long_dda(ddas: tuple[DDA, ...], types: tuple[str, ...]) -> str | None:
    """The reverse of `with_long_dda`. None unless each piece is there once, and none is skipped."""
    pieces = sorted((types.index(dda.type.upper()), dda.value) for dda in ddas if dda.type.upper() in types)
    if not pieces or any(at != position for at, (position, _) in enumerate(pieces)):
        return None
    return "".join(value for _, value in pieces)


def without_needless_teletex(address: ORAddress) -> ORAddress:
    """Teletex attributes that say no more than a PrintableString could become one (RFC 2156 4.1.1)."""
    if is_1984(address):
        return address
    try:
        simpler = ORAddress.from_standard_text(str(address))
    except AddressError:
        return address
    # Each list of DDAs may be full, and one that is full has no room for those of the other.
    return address if len(simpler.ddas) > MAX_DDAS else simpler


def plain_1984(address: ORAddress) -> ORAddress | None:
    """The same address in the attributes of 1984, with CN as DD.Common; None if there is none."""
    address = without_needless_teletex(without_needless_universal(address))
    if address.common_name is not None and len(address.ddas) < MAX_DDAS:
        address = replace(
            address, common_name=None, ddas=(*address.ddas, DDA(COMMON_DDA, address.common_name))
        )
    return address if is_1984(address) else None


def downgrade_address(address: ORAddress, gateway: ORAddress | None = None) -> ORAddress:
    """An address that a 1984 system can carry. Raises AddressError if it would be too long.

    What has no plain form is wrapped in DD.X400-88, under the address of a gateway that can unwrap
    it or, without one, under its own domain.
    """
    if plain := plain_1984(address):
        return plain
    base = _of_1984(gateway or replace(without_needless_universal(address), ddas=()))
    try:
        return with_long_dda(base, _WRAPPER_TYPES, encode_ascii(str(address)))
    except AddressError as error:
        raise AddressError(f"{str(address)[:200]} has no form for X.400 of 1984: {error}") from None


def unwrapped(address: ORAddress) -> ORAddress:
    """The address inside DD.X400-88 if there is a legal one, or else the address itself.

    All wrappers come off at once, whatever their string type, so that the relay rules, the mapping and the
    next hop see the same address.
    """
    plain = without_needless_universal(address)
    ddas = (without_needless_teletex(plain) if plain.teletex_ddas else plain).ddas
    text = long_dda(ddas, _WRAPPER_TYPES) if ddas else None
    if text is None:
        return address
    try:
        inner = ORAddress.from_standard_text(decode_ascii(text))
    except AddressError:
        return address
    return address if fault(inner) else unwrapped(inner)


def upgrade_address(address: ORAddress) -> ORAddress:
    """The address that routing, rights and mapping go by."""
    return plainest(unwrapped(address))
