"""The configuration file, with a module for each section.

A section is a typed value whose fields carry their own descriptions, from which docs/configuration.md is
made. Start with `root.py`, the whole file, and `load.py`.
"""

DEFAULT_PATH = "/etc/x400milter/x400milter.toml"
PATH_VARIABLE = "X400MILTER_CONFIG"
DEFAULT_STATE_DIR = "state"
