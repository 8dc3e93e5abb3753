"""The library API. docs/library.md describes it; everything else in the package is internal."""

import os
from collections.abc import Iterable
from datetime import UTC, datetime
from pathlib import Path

from msgspec import Struct

from x400milter.base.errors import Error
from x400milter.base.profile import DEFAULT_PROFILE, Profile
from x400milter.config.load import load
from x400milter.config.root import Config
from x400milter.directory.mapping.context import open_context
from x400milter.mixer.convert import apdu_to_mail, mail_to_apdus
from x400milter.x400.address.model import ORAddress


class ConvertedMail(Struct, frozen=True):
    sender: str  # empty for the null sender
    recipients: tuple[str, ...]
    content: bytes


def normalise_or_address(text: str) -> str:
    """Any accepted spelling of an O/R address, in the form of RFC 2156 4.1.3."""
    return str(ORAddress.from_text(text))


class Gateway:
    """The mappings of one configuration file. It needs no running process, and threads may share it."""

    def __init__(self, config_file: str | os.PathLike[str]) -> None:
        self._config: Config = load(Path(config_file))
        self._context = open_context(self._config)

    def address_to_x400(self, address: str) -> str:
        return str(self._context.mapper.to_x400(address))

    def address_to_mail(self, or_address: str) -> str:
        return self._context.mapper.to_mail(ORAddress.from_text(or_address))

    def mail_to_x400(
        self, content: bytes, *, sender: str, recipients: Iterable[str], peer: str | None = None
    ) -> list[bytes]:
        """BER MTS-APDUs: one, except for a DSN that makes several, and for several EDI interchanges."""
        addresses = [recipients] if isinstance(recipients, str) else list(recipients)
        return mail_to_apdus(
            content, sender, addresses, self._context, self._profile(peer), datetime.now(UTC)
        )

    def x400_to_mail(self, apdu: bytes, *, peer: str | None = None) -> ConvertedMail:
        mail = apdu_to_mail(apdu, self._context, self._profile(peer), datetime.now(UTC))
        recipients = tuple(recipient.address for recipient in mail.envelope.recipients)
        return ConvertedMail(mail.envelope.sender, recipients, mail.content)

    def _profile(self, peer: str | None) -> Profile:
        if peer is None:
            return DEFAULT_PROFILE
        if peer not in self._config.peer:
            raise Error(f"there is no peer {peer!r} in {self._config.path}")
        return self._config.peer[peer].effective_profile
