"""TLS under RFC 1006, with both sides' certificates verified."""

import ipaddress
import ssl
from typing import Any, NoReturn

from x400milter.base.certificates import why_untrusted
from x400milter.base.errors import ConfigError
from x400milter.config.p1 import P1Peer, P1Section

LAYER = "TLS"
HANDSHAKE = b"\x16"  # its first octet, where a TPKT has 3


def context(settings: P1Section, *, server: bool) -> ssl.SSLContext | None:
    if not settings.tls_certificate:
        return None

    def no_passphrase() -> NoReturn:
        raise ConfigError("p1.tls_key: the key is encrypted; save it without a passphrase")

    made = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if server else ssl.PROTOCOL_TLS_CLIENT)
    made.minimum_version = ssl.TLSVersion.TLSv1_2
    made.verify_mode = ssl.CERT_REQUIRED
    # So that a peer's own certificate can be trusted without trusting its issuer.
    made.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    try:
        made.load_cert_chain(settings.tls_certificate, settings.tls_key, no_passphrase)
    except OSError as error:
        files = " and ".join(str(path) for path in (settings.tls_certificate, settings.tls_key) if path)
        raise ConfigError(
            f"p1.tls_certificate: no matching PEM certificate and key in {files}: {error}"
        ) from None
    try:
        made.load_verify_locations(settings.tls_ca)
    except OSError as error:
        raise ConfigError(f"p1.tls_ca: no PEM certificates in {settings.tls_ca}: {error}") from None
    return made


def expected_name(peer: P1Peer) -> str:
    return peer.tls_name or (peer.address.host if peer.address else "")


def names_peer(certificate: dict[str, Any], peer: P1Peer) -> bool:
    """Whether a caller's verified certificate has the peer's name. `ssl` checks names only for clients."""
    name = expected_name(peer).lower().removesuffix(".")
    alternatives = certificate.get("subjectAltName", ())
    try:
        address = ipaddress.ip_address(name)
    except ValueError:
        names = [value for kind, value in alternatives if kind == "DNS"] or [
            value for part in certificate.get("subject", ()) for key, value in part if key == "commonName"
        ]
        return any(value.lower() in (name, f"*.{name.partition('.')[2]}") for value in names)
    # OpenSSL writes IPv6 in capitals, without shortening it.
    spelt = ":".join(f"{int(group, 16):X}" for group in address.exploded.split(":")) if ":" in name else name
    return any(kind == "IP Address" and value.strip() == spelt for kind, value in alternatives)


def explain(error: ssl.SSLError) -> str:
    if why := why_untrusted(error):
        return f"the peer's certificate is not trusted ({why}); check p1.tls_ca and tls_name"
    reason = (error.reason or str(error)).lower().replace("_", " ")
    if "peer did not return" in reason:
        return "the peer showed no certificate"
    if "certificate" in reason or "unknown ca" in reason:
        return f"the peer does not accept our certificate ({reason}); check p1.tls_certificate"
    return f"the handshake failed ({reason}); check that both sides use TLS"
