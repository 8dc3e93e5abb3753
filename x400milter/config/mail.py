"""The `[mail]` section: how the engine meets Postfix or Sendmail."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta, Struct

from x400milter.config.values import MAIL_DOMAIN, NO_SECRET, Endpoint, HostPort, Secret

_LOCAL_MTA = HostPort("127.0.0.1", 25)


class MailSection(Struct, frozen=True, kw_only=True):
    """How the gateway exchanges mail with Postfix or Sendmail."""

    lmtp: Annotated[
        Endpoint | None,
        Meta(description="Where the MTA and `pipe` hand mail over. Unset, it is `lmtp.sock` in `state_dir`."),
    ] = None
    milter: Annotated[
        Endpoint | None, Meta(description="Where the milter listens. Unset, there is no milter.")
    ] = None
    milter_mode: Annotated[
        Literal["check", "divert"],
        Meta(description="`check` refuses bad X.400 recipients; `divert` also takes the mail during SMTP."),
    ] = "check"
    domains: Annotated[
        tuple[str, ...],
        Meta(description="Your own mail domains. A peer may write only to these, unless you allow it more."),
    ] = ()
    relay: Annotated[HostPort, Meta(description="The SMTP server that takes converted mail.")] = _LOCAL_MTA
    relay_starttls: Annotated[
        bool, Meta(description="Insist on STARTTLS, and on a valid certificate for the relay's name.")
    ] = False
    relay_ca: Annotated[
        Path | None, Meta(description="PEM certificates to trust for the relay, in place of the system's.")
    ] = None
    relay_user: Annotated[str, Meta(description="The name for SMTP AUTH. Unset, there is no AUTH.")] = ""
    relay_password: Annotated[Secret, Meta(description="The password for SMTP AUTH.")] = NO_SECRET
    workers: Annotated[
        int, Meta(ge=0, le=256, description="Processes that convert mail; 0 means one for each core.")
    ] = 0

    def problems(self) -> Iterator[str]:
        for domain in self.domains:
            if not MAIL_DOMAIN.fullmatch(domain):
                yield f"domains: {domain!r} is not a domain name in ASCII, such as example.org"
        if self.lmtp is not None and self.lmtp == self.milter:
            yield "milter: lmtp listens there already"
        if self.lmtp == self.relay:
            yield "relay: this is the gateway's own lmtp address; name the MTA's SMTP port"
        if bool(self.relay_user) != bool(self.relay_password):
            yield "relay_user: SMTP AUTH needs both relay_user and relay_password"
        if self.relay_user and not (self.relay_starttls or self.relay.is_loopback):
            yield "relay_starttls: must be true, or the password would cross the network in the clear"
        if self.relay_ca and not self.relay_starttls:
            yield "relay_ca: has no effect unless relay_starttls is true"
