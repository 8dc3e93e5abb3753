"""Access units (RFC 1801 section 24)."""

from x400milter.routing import values
from x400milter.x400.address.model import ORAddress
from x400milter.x400.address.text import attribute_pairs, fold

_TERMINALS: dict[int | None, values.UnitType] = {None: "fax", 3: "telex", 4: "teletex", 5: "fax", 6: "fax"}


def unit_for(address: ORAddress) -> values.UnitType | None:
    """The kind of unit that reaches an address. A number with no terminal type is taken for a fax's."""
    if address.pds_country or address.postal_code or address.postal_address or address.pds_parameters:
        return "physical-delivery"
    if address.network_address or address.extended_network_address:
        return _TERMINALS.get(address.terminal_type)
    return None


def is_in_trees(address: ORAddress, unit: values.UnitType) -> bool:
    """RFC 2294 section 4: of these addresses, the hierarchy holds only an X.121 one with a country."""
    return unit != "physical-delivery" and bool(address.country and address.network_address)


def serves(unit: values.AccessUnit, address: ORAddress) -> bool:
    def attributes(of: ORAddress) -> set[tuple[str, str]]:
        return {(key.upper(), fold(value)) for key, value in attribute_pairs(of)}

    filters = map(values.address_of, unit.filter)
    return not unit.filter or any(attributes(wanted) <= attributes(address) for wanted in filters)
