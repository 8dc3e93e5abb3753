"""Kinds of setting that several sections use."""

import hmac
import ipaddress
import re
from pathlib import Path

from msgspec import Struct

MAIL_DOMAIN = re.compile(r"[A-Za-z0-9_-]+(\.[A-Za-z0-9_-]+)*")


class Secret:
    """A password. It shows in no log or traceback, and compares in constant time."""

    def __init__(self, text: str) -> None:
        self._text = text

    def reveal(self) -> str:
        return self._text

    def matches(self, presented: bytes) -> bool:
        return hmac.compare_digest(self._text.encode(), presented)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Secret) and other.matches(self._text.encode())

    def __hash__(self) -> int:
        return hash(self._text)

    def __bool__(self) -> bool:
        return bool(self._text)

    def __repr__(self) -> str:
        return "Secret(...)"


NO_SECRET = Secret("")


def unseen_in(password: str) -> str:
    """What its owner cannot see in it, and so probably did not mean. Empty if there is nothing."""
    if password != password.strip():
        return "starts or ends with a space"
    return "" if password.isprintable() else "has a no-break space or an invisible character"


class HostPort(Struct, frozen=True):
    host: str
    port: int

    @classmethod
    def from_text(cls, text: str) -> HostPort:
        host, _, port = text.strip().rpartition(":")
        bracketed = host.startswith("[") and host.endswith("]")
        if not host or (":" in host and not bracketed) or not (port.isascii() and port.isdigit()):
            raise ValueError(f"{text!r} is not HOST:PORT, such as 127.0.0.1:102 or [::1]:102")
        if not 0 < int(port) < 65536:
            raise ValueError(f"port {port} is not between 1 and 65535")
        return cls(host[1:-1] if bracketed else host, int(port))

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


class UnixSocket(Struct, frozen=True):
    path: Path

    def __str__(self) -> str:
        return f"unix:{self.path}"


Endpoint = HostPort | UnixSocket  # written "HOST:PORT" or "unix:PATH"
