"""The settings that a reload cannot change. All others take effect on SIGHUP."""

from operator import attrgetter
from typing import Literal

from x400milter.base.errors import ConfigError
from x400milter.config.root import Config

Process = Literal["agent", "engine"]

# With "warn" the rest of the file takes effect. "refuse" is for settings that peers' tables depend on.
NEEDS_A_RESTART: dict[str, tuple[Process, Literal["warn", "refuse"]]] = {
    "gateway.state_dir": ("agent", "warn"),
    "queue.database": ("agent", "warn"),
    "link.listen": ("agent", "warn"),
    "link.key_file": ("agent", "warn"),
    "mail.lmtp": ("engine", "warn"),
    "mail.milter": ("engine", "warn"),
    "pmul.node_id": ("agent", "refuse"),
    "pmul.interface": ("agent", "refuse"),
    "pmul.group": ("agent", "refuse"),
    "pmul.data_port": ("agent", "refuse"),
    "pmul.ack_port": ("agent", "refuse"),
    "pmul.ttl": ("agent", "refuse"),
}


def restart_warnings(process: Process, started_with: Config, new: Config) -> list[str]:
    """What to log about a reload. Raises ConfigError if it must be refused."""
    warnings = []
    for setting, (reader, rule) in NEEDS_A_RESTART.items():
        if reader == process and attrgetter(setting)(new) != attrgetter(setting)(started_with):
            if rule == "refuse":
                raise ConfigError(f"{new.path}: {setting}: a change needs a restart")
            warnings.append(f"the new {setting} needs a restart")
    return warnings
