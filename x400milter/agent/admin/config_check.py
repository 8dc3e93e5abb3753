"""`config check`: what the agent would find wrong with the files that the configuration names."""

from x400milter.agent.channels.p1 import tls
from x400milter.config.root import Config


def check_certificates(config: Config) -> None:
    """Raises ConfigError."""
    tls.context(config.p1, server=True)
