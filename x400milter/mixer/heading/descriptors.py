"""Mailboxes and groups as the O/R descriptors of a heading (RFC 2156 4.7.1 and 4.7.2)."""

import re
from collections.abc import Iterable, Sequence
from functools import partial

from msgspec import Struct

from x400milter.base.errors import AddressError
from x400milter.mail.address import Group, Mailbox, ascii_domain, parse_mailbox
from x400milter.mail.header import harmless, one_line
from x400milter.mail.lexer import comment, phrase
from x400milter.mail.words import as_encoded_words, decode_words
from x400milter.mixer.address.mapper import AddressMapper
from x400milter.mixer.heading.rule import HeaderScope
from x400milter.x400.address import directory_name
from x400milter.x400.address.downgrade import upgrade_address
from x400milter.x400.address.model import ORAddress
from x400milter.x400.address.universal import display_name
from x400milter.x400.charset import t61
from x400milter.x400.common import ORName
from x400milter.x400.p2.heading import ORDescriptor

_UB_FREE_FORM_NAME = 64
_NO_ADDRESS = ORAddress()
_ONLY_A_COMMENT = re.compile(r"\(([^()]+)\)")


class Descriptors(Struct, frozen=True):
    items: tuple[ORDescriptor, ...]
    exact: bool  # nothing was cut, replaced or flattened
    all_mapped: bool  # every mailbox has an O/R address


def to_descriptors(entries: Iterable[Mailbox | Group], scope: HeaderScope) -> Descriptors:
    items: list[ORDescriptor] = []
    exact = all_mapped = True
    for entry in entries:
        if isinstance(entry, Group):
            name, whole = _free_form_name(entry.name, entry.comments, scope)
            items.append(ORDescriptor(None, name or " "))
            exact &= whole and not entry.members
        for mailbox in entry.members if isinstance(entry, Group) else (entry,):
            try:
                address = scope.mapper.to_x400(
                    mailbox.address, role="heading", x400_1984=scope.profile.needs_1984_addresses
                )
            except AddressError:
                # An address that X.400 cannot hold is still shown, and does not sink the message.
                items.append(ORDescriptor(None, _free_form_name(_as_text(mailbox), (), scope)[0]))
                exact = all_mapped = False
            else:
                name, whole = _free_form_name(mailbox.name, mailbox.comments, scope)
                items.append(ORDescriptor(ORName(address), name or None))
                exact &= whole
    return Descriptors(tuple(items), exact, all_mapped)


def _as_text(mailbox: Mailbox) -> str:
    return f"{decode_words(mailbox.name)} <{mailbox.address}>".lstrip()


def _free_form_name(name: str, comments: Sequence[str], scope: HeaderScope) -> tuple[str, bool]:
    """The name and as many whole comments as fit (5.1.3), and whether that is all of them, unchanged."""
    if not name and not comments:
        return "", True
    fit = partial(t61.fit, transliterate=scope.transliterate)
    wanted = one_line(decode_words(name)).strip()
    text = fit(wanted, _UB_FREE_FORM_NAME)
    whole = text == wanted
    for remark in comments:
        wanted = f"{text} ({one_line(decode_words(remark))})".lstrip()
        longer = fit(wanted, _UB_FREE_FORM_NAME)
        if longer != fit(wanted, 2 * _UB_FREE_FORM_NAME):
            return text, False
        text, whole = longer, whole and longer == wanted
    return text, whole


def sole_address(value: str) -> str | None:
    """The address in a field that holds one mailbox and no more."""
    try:
        return parse_mailbox(value).address if value else None
    except AddressError:
        return None


def list_in_ascii(entries: Iterable[Mailbox | Group]) -> str:
    """An address list for a header of 7 bits."""
    return ", ".join(map(_entry_in_ascii, entries))


def _entry_in_ascii(entry: Mailbox | Group) -> str:
    name = decode_words(entry.name)
    remarks = [decode_words(remark) for remark in entry.comments]
    if isinstance(entry, Mailbox):
        try:
            return _mailbox(name, _with_a_labels(entry.address), remarks)
        except AddressError:
            return _mailbox(_as_text(entry), None, ())  # as RFC 6857 3.1.8 does
    if all(member.address.isascii() for member in entry.members):
        return f"{_group_name(name, remarks)}{list_in_ascii(entry.members)};"
    return f"{_mailbox(name, None, remarks)}, {list_in_ascii(entry.members)}"


def _with_a_labels(address: str) -> str:
    local_part, _, domain = address.rpartition("@")
    if not local_part.isascii():
        raise AddressError(f"{address} is not ASCII")
    return f"{local_part}@{ascii_domain(domain)}" if local_part else address


def to_mailbox(descriptor: ORDescriptor, mapper: AddressMapper, remarks: Sequence[str] = ()) -> str:
    """A mailbox, or an empty group for a descriptor that has no address. `remarks` become comments."""
    name = descriptor.name
    comments = [f"Tel {descriptor.telephone}"] if descriptor.telephone else []
    if name and name.directory_name:
        comments.append(directory_name.to_text(name.directory_name))
    address = mail_address(name, mapper) if name else None
    shown = descriptor.free_form_name or (display_name(upgrade_address(name.address)) if name else "")
    if address and (only_a_comment := _ONLY_A_COMMENT.fullmatch(shown)):
        return _mailbox("", address, [only_a_comment[1], *comments, *remarks])
    return _mailbox(shown, address, [*comments, *remarks])


def name_to_mailbox(name: ORName, mapper: AddressMapper, remarks: Sequence[str] = ()) -> str:
    return to_mailbox(ORDescriptor(name), mapper, remarks)


def mail_address(name: ORName, mapper: AddressMapper) -> str | None:
    """None for a name that is only a directory name, or whose address has no mapping."""
    try:
        return None if name.address == _NO_ADDRESS else mapper.to_mail(name.address)
    except AddressError:
        return None


def _mailbox(name: str, address: str | None, comments: Sequence[str]) -> str:
    name = harmless(name).strip()
    if address is None:
        return f"{_group_name(name, comments)};"
    if name or address.startswith("@"):
        text = f"{_phrase(name)} <{address}>" if name else f"<{address}>"
    else:
        text = address
    return " ".join([text, *map(_comment, comments)])


def _phrase(text: str) -> str:
    text = one_line(text)
    return phrase(text) if text.isascii() else as_encoded_words(text)


def _group_name(name: str, comments: Sequence[str]) -> str:
    # Python's email package raises an exception for a comment after an empty group.
    text = " ".join([_phrase(name or "unknown"), *map(_comment, comments)])
    return f"{text} :" if text.endswith("?=") else f"{text}:"  # RFC 2047 5 (3)


def _comment(text: str) -> str:
    text = one_line(text)
    return comment(text) if text.isascii() else f"({as_encoded_words(text)})"
