"""When the certificates that the configuration names expire."""

import binascii
import contextlib
import re
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path

from msgspec import Struct

from x400milter.asn1 import ber
from x400milter.base import human
from x400milter.base.errors import DecodeError
from x400milter.config.root import Config

SOON = timedelta(days=14)
_PEM = re.compile(rb"-----BEGIN (?:TRUSTED )?CERTIFICATE-----([A-Za-z0-9+/=\s]*)-----END")
_UTC_TIME = 0x17
_MOST_FOR_ONE_SERVER = 20  # more make a general bundle, in which some unused root is often near its end


class Expiry(Struct, frozen=True):
    setting: str
    expires: datetime

    def warning(self) -> str:
        """Empty if there is time."""
        if (left := self.expires - datetime.now(UTC)) > SOON:
            return ""
        when = f"expires {human.from_now(self.expires)}" if left > timedelta() else "has expired"
        return f"a certificate in {self.setting} {when}"


def _end_and_subject(certificate: bytes) -> tuple[datetime, bytes]:
    """RFC 5280 4.1: the validity and the subject are the third and fourth SEQUENCE in what is signed."""
    signed, *_ = ber.children(ber.read(certificate))
    _, _, validity, subject, *_ = (member for member in ber.children(signed) if member.tag == ber.SEQUENCE)
    _, end = ber.children(validity)
    text = bytes(end.value).decode()
    if end.tag == _UTC_TIME:
        text = ("19" if text >= "50" else "20") + text
    return datetime.strptime(text, "%Y%m%d%H%M%SZ").replace(tzinfo=UTC), bytes(subject.raw)


def _expiries_in(path: Path) -> list[datetime]:
    """Without those whose successor stands beside them. What cannot be read is left to `config check`."""
    found = []
    with contextlib.suppress(OSError):
        for text in _PEM.findall(path.read_bytes()):
            with contextlib.suppress(DecodeError, ValueError):
                found.append(_end_and_subject(binascii.a2b_base64(text)))
    return list({subject: end for end, subject in sorted(found)}.values())


def expiries(config: Config) -> Iterator[Expiry]:
    """The first of each file. In a list of those we trust, one that expired long ago is no longer news."""
    trusted = {
        "p1.tls_ca": config.p1.tls_ca,
        "mail.relay_ca": config.mail.relay_ca,
        "ldap.tls_ca": config.ldap.tls_ca,
    }
    long_ago = datetime.now(UTC) - SOON
    for setting, path in {"p1.tls_certificate": config.p1.tls_certificate, **trusted}.items():
        times = _expiries_in(path) if path else []
        if times and (setting.startswith("p1.") or len(times) <= _MOST_FOR_ONE_SERVER):
            current = [time for time in times if time > long_ago or setting not in trusted]
            yield Expiry(setting, min(current, default=max(times)))
