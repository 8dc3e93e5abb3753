"""Which MTA serves a configuration, and what it does with our domains."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Protocol

from x400milter.cli.setup import postfix, sendmail
from x400milter.cli.setup.plan import Mta, Plan, socket_of
from x400milter.config.peer import domain_scopes
from x400milter.config.root import Config
from x400milter.runtime.paths import exists


class MtaModule(Protocol):
    MAIN_FILE: str
    TABLE: str
    LOCAL_SENDERS_LINE: str

    def connect(self, plan: Plan) -> str: ...
    def route(self, domains: Iterable[str], mail_domains: Iterable[str]) -> str: ...
    def is_connected(self) -> bool: ...
    def disconnect(self, bounce: bool, force: bool) -> str: ...
    def routes(self, keys: list[str]) -> dict[str, str] | None: ...


MTAS: dict[Mta, MtaModule] = {"postfix": postfix, "sendmail": sendmail}
_TO_US = re.compile(r"(x400|x400pipe|lmtp)(:|$)")


def _astray(mta: Mta, domains: list[str]) -> list[str] | None:
    """Those that do not reach the gateway; ".example.org" stands for subdomains. None if unknown."""
    # A table of patterns is asked only for whole addresses.
    keys = {d: [f"user@{'unit' if d.startswith('.') else ''}{d}", *domain_scopes(d), "*"] for d in domains}
    found = MTAS[mta].routes([key for some in keys.values() for key in some])
    if found is None:
        return None
    return [d for d in domains if not _TO_US.match(next((found[k] for k in keys[d] if k in found), ""))]


def mta_of(config: Config) -> Mta | None:
    """The one that `init` wrote the file for, or else one that routes the gateway's domain to it."""
    for mta in MTAS:
        if str(config.mail.lmtp) == socket_of(mta, "lmtp"):
            return mta
    domain = [config.gateway.domain.lower()]
    return next(
        (mta for mta in MTAS if exists(Path(MTAS[mta].MAIN_FILE)) and _astray(mta, domain) == []), None
    )


def has_local_senders(mta: Mta) -> bool:
    try:
        text = Path(MTAS[mta].MAIN_FILE).read_text(errors="replace")
    except OSError:
        return False
    return bool(re.search(MTAS[mta].LOCAL_SENDERS_LINE, text))


def routing_problems(config: Config, domains: Iterable[str]) -> Iterator[str]:
    """For each of these domains whose mail would go to the Internet."""
    mta = mta_of(config)
    if mta is None:
        return
    own = config.gateway.domain.lower()
    wanted = list(dict.fromkeys([own, *domains]))
    wanted += [f".{d}" for d in wanted if not any(m.lower().endswith(f".{d}") for m in config.mail.domains)]
    astray = _astray(mta, wanted) or []
    if own in astray and not exists(Path(MTAS[mta].TABLE)):
        return  # `init` has written the file, and its script is yet to run
    for domain in astray:
        what = f"the subdomains of {domain[1:]}" if domain.startswith(".") else domain
        if not (domain.startswith(".") and domain[1:] in astray):
            yield (
                f"{MTAS[mta].TABLE}: {mta.title()} does not route {what} to the gateway;"
                f" `x400milter config route {domain.lstrip('.')} --apply` mends that"
            )
