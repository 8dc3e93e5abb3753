"""Options that several commands share."""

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
