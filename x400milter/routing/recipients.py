"""Other recipients than the one given: redirects, directory names and suggestions (RFC 1801 22 and 23)."""

from collections.abc import Iterator, Sequence

from x400milter.asn1 import ber
from x400milter.base.errors import Error
from x400milter.base.failure import Diagnostic, Failure
from x400milter.routing import values
from x400milter.routing.entry import BadEntry, Entry
from x400milter.routing.names import Name, key_of, name_ber, parse_name, path_address, path_in
from x400milter.routing.query import BadAddress, Redirected, RoutingQuery
from x400milter.routing.source import Source
from x400milter.x400.address import directory_name
from x400milter.x400.address.model import ORAddress
from x400milter.x400.common import ORName
from x400milter.x400.p1.mts_extensions import ORIGINATOR_RETURN_ADDRESS, RedirectionReason

ALTERNATIVE_ADDRESS_INFORMATION = "1.3.6.1.4.1.453.7.3.3.1"

_REASONS = {
    "recipient-assigned": RedirectionReason.RECIPIENT_ASSIGNED,
    "md-assigned": RedirectionReason.RECIPIENT_DOMAIN_ASSIGNED,
    "alias": RedirectionReason.ALIAS,
}
_MOST_REDIRECTIONS = 10
_MOST_MEMBERS = 1000
_MOST_SUGGESTIONS = 5
_LONGEST_NAME = 1024  # characters; a look-up costs the square of a name's depth
_MEMBER_ATTRIBUTES = ("roleOccupant", "member", "uniqueMember")


def is_filtered(redirect: values.Redirect) -> bool:
    return (redirect.min_size, redirect.max_size, redirect.content_type, redirect.eit) != (None,) * 4


def applies(redirect: values.Redirect, query: RoutingQuery) -> bool:
    if query.size is None:
        return not is_filtered(redirect)
    return (
        (redirect.min_size is None or query.size > redirect.min_size * 1024)
        and (redirect.max_size is None or query.size < redirect.max_size * 1024)
        and redirect.content_type in (None, str(query.content_type))
        and (redirect.eit is None or redirect.eit in query.eits)
    )


def redirected(
    sources: Sequence[Source], redirect: values.Redirect, address: ORAddress, query: RoutingQuery
) -> Redirected | Failure:
    names: tuple[ORName, ...]
    if redirect.address:
        known_as = _sendable(parse_name(redirect.name)) if redirect.name else None
        names = (ORName(values.address_of(redirect.address), known_as),)
    elif not (names := _named(sources, key_of(redirect.name or ""), query)):
        raise BadEntry(f"{address} is redirected to {redirect.name}, which has no O/R address")
    visited = {address.key, *(name.address.key for name in query.earlier)}
    names = tuple(name for name in names if name.address.key not in visited)
    if not names or len(query.earlier) >= _MOST_REDIRECTIONS:
        text = f"the redirections of {address} form a loop"
        return Failure("5.4.6", text, diagnostic=Diagnostic.REDIRECTION_LOOP_DETECTED)
    return Redirected(names, _REASONS[redirect.reason])


def by_directory_name(sources: Sequence[Source], encoded: bytes, query: RoutingQuery) -> Redirected | Failure:
    text = directory_name.to_text(encoded)
    try:
        name = key_of(text) if len(text) <= _LONGEST_NAME else ()
    except Error:
        name = ()
    if name and (names := _named(sources, name, query)):
        return Redirected(names, RedirectionReason.DIRECTORY_LOOK_UP)
    why = f"the directory has no O/R address for {text[:_LONGEST_NAME]}"
    return Failure("5.1.1", why, diagnostic=Diagnostic.UNRECOGNISED_OR_NAME)


def _sendable(name: Name) -> bytes | None:
    try:
        return name_ber(name)
    except Error:
        return None  # beside an address, the name is only for information


def _addresses(entry: Entry) -> list[ORAddress]:
    try:
        return [values.address_of(text) for text in entry.texts("mhs-or-addresses")]
    except Error as error:
        raise BadEntry(f"mhs-or-addresses of {entry}: {error}") from None


def _named(sources: Sequence[Source], name: Name, query: RoutingQuery) -> tuple[ORName, ...]:
    """The O/R names for which a directory name stands (section 23). Groups may nest; nobody is listed
    twice.
    """
    found: dict[str, ORName] = {}
    names, seen = [name], {name}
    for wanted in names:
        entries = (source.follow(wanted) for source in sources)
        entry = next((entry for entry in entries if isinstance(entry, Entry)), None)
        if entry is None:
            if wanted == name:
                return ()
            # As a recipient of its own, a member who is gone gets a report, and the others their mail.
            found[repr(wanted)] = ORName(ORAddress(), _sendable(wanted))
        elif addresses := _addresses(entry):
            address = addresses[query.lot(wanted) % len(addresses)]
            found.setdefault(address.key, ORName(address, _sendable(entry.spelt)))
        elif members := [member for attribute in _MEMBER_ATTRIBUTES for member in entry.names(attribute)]:
            names += [member for member in dict.fromkeys(members) if member not in seen]
            seen.update(members)
        elif wanted != name:
            found[repr(wanted)] = ORName(ORAddress(), _sendable(entry.spelt))
        if len(names) > _MOST_MEMBERS:
            raise BadEntry(f"{entry} brings a group to more than {_MOST_MEMBERS} members")
    return tuple(found.values())


def _candidates(source: Source, node: Entry, address: ORAddress) -> Iterator[tuple[Entry, ORAddress]]:
    wanted = address.personal_name.surname if address.personal_name else address.common_name
    attributes = node.texts("badAddressSearchAttributes") or ("cn",)
    for point in node.names("badAddressSearchPoint") if wanted else ():
        for entry in source.directory.similar(point, attributes, wanted or ""):
            if addresses := _addresses(entry):
                yield entry, addresses[0]
            elif entry.is_a("routedUA") and not entry.node.non_delivery:
                yield entry, path_address(path_in(entry.spelt))


def _spoken(entry: Entry, address: ORAddress) -> str:
    if not (person := address.personal_name):
        return address.common_name or next(iter(entry.texts("cn")), str(address))
    first = person.given_name or "".join(f"{initial}." for initial in person.initials or "")
    return f"{first} {person.surname}".strip()


def with_suggestions(failure: Failure, source: Source, node: Entry, address: ORAddress) -> Failure:
    """The failure with similar addresses added (section 22.4), unless the search fails or finds too many."""
    try:
        found = sorted(_candidates(source, node, address), key=lambda pair: _spoken(*pair))
        if not 0 < len(found) <= _MOST_SUGGESTIONS:
            return failure
        members = [
            ber.tlv(
                0x30,
                name_ber(entry.spelt),
                ORIGINATOR_RETURN_ADDRESS.make(other, strict=False).value or b"",  # an ORAddress
                ber.tlv(0x31),
            )
            for entry, other in found
        ]
    except Error:
        return failure
    # First, because supplementary information is cut at 256 characters.
    text = f"try {' or '.join(_spoken(*pair) for pair in found)}: {failure.text}"
    return BadAddress(failure.status, text, failure.reason, failure.diagnostic, ber.tlv(0x31, *members))
