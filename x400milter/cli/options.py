"""Options that several commands share."""

import os
from pathlib import Path

import click

from x400milter.config import DEFAULT_PATH, PATH_VARIABLE

config_option = click.option(
    "-c",
    "--config",
    "config_path",
    type=click.Path(path_type=Path, readable=False),
    default=DEFAULT_PATH,
    envvar=PATH_VARIABLE,
    show_default=True,
    show_envvar=True,
    metavar="FILE",
    help="The configuration file.",
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON, for scripts.")
apply_option = click.option("--apply", is_flag=True, help="Run the lines, as root, instead of printing them.")


def need_root() -> None:
    if os.geteuid() != 0:
        raise click.UsageError("--apply needs root")
