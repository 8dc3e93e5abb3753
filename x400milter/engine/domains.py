"""Which mail addresses are X.400 ones, as far as the engine can tell on its own."""

from x400milter.config.root import Config


def is_postmaster(address: str, config: Config) -> bool:
    """The gateway's postmaster is a mailbox of the mail system (RFC 5321 4.5.1)."""
    gateway = config.gateway
    return address.lower() in (f"postmaster@{gateway.domain.lower()}", gateway.postmaster.lower())


def is_gateway_address(address: str, config: Config) -> bool:
    """Is it in the gateway's domain, and not one of the mail system's own addresses there?"""
    local_part, _, domain = address.lower().rpartition("@")
    ours = config.gateway.domain.lower()
    if domain.rstrip(".") != ours or is_postmaster(address, config):
        return False
    # A site may use one domain for both. Then only an O/R address in the local part is for X.400.
    return "=" in local_part or all(shared.lower() != ours for shared in config.mail.domains)
