"""The configuration file: one module for each section."""

DEFAULT_PATH = "/etc/x400milter/x400milter.toml"
PATH_VARIABLE = "X400MILTER_CONFIG"
DEFAULT_STATE_DIR = "state"
