"""Finds the subcommands, and turns our errors into messages and exit codes."""

import importlib
import os
from typing import Any

import click

from x400milter.errors import ConfigError, Error, Unavailable
from x400milter.text import printable

# Each is a module of this package with a click command called `command`.
_COMMANDS = (
    "demo",
    "init",
    "config",
    "serve",
    "agent",
    "engine",
    "pipe",
    "status",
    "track",
    "queue",
    "emcon",
    "ping",
    "probe",
    "route",
    "map",
    "export",
    "convert",
    "inspect",
    "keys",
    "backup",
)


def _exit_code(error: Exception) -> int:
    if isinstance(error, ConfigError):
        return os.EX_CONFIG
    if isinstance(error, Unavailable):
        return os.EX_TEMPFAIL
    return os.EX_IOERR if isinstance(error, OSError) else os.EX_DATAERR


class _Root(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        command: click.Command = importlib.import_module(f"x400milter.cli.{cmd_name}").command
        return command

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise  # click ends quietly on it
        except (Error, OSError) as error:
            for problem in error.problems if isinstance(error, ConfigError) else (str(error),):
                click.echo(f"x400milter: {printable(problem)}", err=True)
            ctx.exit(_exit_code(error))


@click.group(cls=_Root, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(package_name="x400milter")
def root() -> None:
    """A gateway between Internet mail and X.400."""
