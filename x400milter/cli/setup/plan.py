"""What a site chose, and the shipped files with those values in them."""

import re
import sys
from pathlib import Path
from typing import Literal

from msgspec import Struct

from x400milter.config import DEFAULT_PATH

Mta = Literal["postfix", "sendmail"]

USER = "x400milter"
SOCKET_DIRS: dict[Mta, str] = {
    "postfix": "/var/spool/postfix/x400milter",
    "sendmail": "/var/spool/x400milter",
}
RELAYS = {"postfix": "127.0.0.1:10400", "sendmail": "127.0.0.1:25"}
SYSTEM_STATE_DIR = Path("/var/lib/x400milter")
TEMPLATES = Path(__file__).parents[2] / "templates"
PACKAGED_PROGRAM = Path("/usr/bin/x400milter")  # the Debian package's, which brings its own units
UNITS = ("x400milter.service", "x400milter@.service")
DROP_IN = "00-site.conf"  # sorts before the file of `systemctl edit`, which therefore wins

# What the shipped files say, where a site has its own value.
_EXAMPLE_DOMAIN = "x400.example.org"
EXAMPLE_PROGRAM = "/usr/local/bin/x400milter"


class Plan(Struct, frozen=True, kw_only=True):
    mta: Mta
    transport: Literal["lmtp", "pipe"]
    milter: Literal["check", "divert"] | None
    senders: Literal["local", "anyone"] | None  # None leaves the MTA's rule as it is
    domain: str
    mail_domains: tuple[str, ...]
    config_path: Path
    state_dir: Path
    program: Path

    def shipped(self, name: str) -> str:
        values = {
            _EXAMPLE_DOMAIN: self.domain,
            EXAMPLE_PROGRAM: str(self.program),
            DEFAULT_PATH: str(self.config_path),
        }
        text = (TEMPLATES / self.mta / name).read_text()
        return re.sub("|".join(map(re.escape, values)), lambda found: values[found[0]], text)


def socket_of(mta: Mta, name: Literal["lmtp", "milter"]) -> str:
    return f"unix:{SOCKET_DIRS[mta]}/{name}.sock"


def program() -> Path:
    """The command as it was started, or under `python -m` the one beside the interpreter."""
    started = Path(sys.argv[0]).absolute()
    if started.resolve() == PACKAGED_PROGRAM:
        return PACKAGED_PROGRAM
    return started if started.name == "x400milter" else Path(sys.executable).with_name("x400milter")
