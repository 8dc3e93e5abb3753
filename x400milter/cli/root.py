"""Finds the subcommands, and turns our errors into messages and exit codes."""

import contextlib
import importlib
import os
import sys
from collections.abc import Iterator, Sequence
from typing import Any

import click

from x400milter.base.errors import ConfigError, Error, Unavailable
from x400milter.base.text import printable
from x400milter.cli.exit_codes import INTERRUPTED

# Each is a module of this package with a click command called `command`.
_COMMANDS = (
    "demo",
    "init",
    "peer",
    "config",
    "serve",
    "agent",
    "engine",
    "pipe",
    "status",
    "track",
    "queue",
    "archive",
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
_LONGEST_SUMMARY = 200


def _exit_code(error: Exception) -> int:
    if isinstance(error, ConfigError):
        return os.EX_CONFIG
    if isinstance(error, Unavailable):
        return os.EX_TEMPFAIL
    return os.EX_IOERR if isinstance(error, OSError) else os.EX_DATAERR


def _problems(error: Error | OSError) -> Sequence[str]:
    if isinstance(error, ConfigError):
        return error.problems
    if isinstance(error, OSError) and error.strerror:
        return [f"{error.filename}: {error.strerror}" if error.filename else error.strerror]
    return [str(error)]


@contextlib.contextmanager
def _explaining(ctx: click.Context) -> Iterator[None]:
    try:
        try:
            yield
        finally:
            sys.stdout.flush()  # output that cannot be written must not pass for success
    except BrokenPipeError:
        raise  # click ends quietly on it
    except KeyboardInterrupt:
        ctx.exit(INTERRUPTED)
    except (Error, OSError) as error:
        for problem in _problems(error):
            click.echo(f"x400milter: {printable(problem)}", err=True)
        ctx.exit(_exit_code(error))


class _Root(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        command: click.Command = importlib.import_module(f"x400milter.cli.{cmd_name}").command
        for each in (command, *getattr(command, "commands", {}).values()):
            each.short_help = each.get_short_help_str(_LONGEST_SUMMARY)  # click would cut it at the margin
        return command

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if args[0] not in _COMMANDS and not ctx.resilient_parsing:
            from x400milter.config.reader import suggestion

            ctx.fail(f"there is no command {args[0]!r}{suggestion(args[0], list(_COMMANDS))}")
        return super().resolve_command(ctx, args)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        if args and args[0].startswith(("-c", "--config", "--json")) and not ctx.resilient_parsing:
            ctx.fail(f"{args[0]} goes after the command, as in `x400milter status -c FILE --json`")
        with _explaining(ctx):  # --help and --version print from here
            return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        with _explaining(ctx):
            return super().invoke(ctx)


@click.group(cls=_Root, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(package_name="x400milter")
def root() -> None:
    """A gateway between Internet mail and X.400."""
