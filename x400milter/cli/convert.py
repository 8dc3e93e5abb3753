"""`x400milter convert`: files of mail to X.400 and back, with no running process."""

import os
import sys
from collections.abc import Callable, Iterable, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, get_args, get_type_hints

import click
from msgspec.structs import replace

from x400milter.base.errors import DecodeError, Error, LimitExceeded, Unavailable
from x400milter.base.limits import Limits
from x400milter.base.profile import DEFAULT_PROFILE, Profile
from x400milter.base.text import printable
from x400milter.cli.options import config_option
from x400milter.config.load import load
from x400milter.config.root import Config
from x400milter.directory.mapping.context import open_context
from x400milter.mixer.convert import apdu_to_mail, mail_to_apdus

Conversion = Callable[[bytes], list[bytes]]

_MANY_FILES = 20


def _choices(setting: str) -> click.Choice[str]:
    return click.Choice(get_args(get_type_hints(Profile)[setting]), case_sensitive=False)


def _common_options[F: Callable[..., Any]](function: F) -> F:
    decorators = (
        config_option,
        click.option(
            "--out-dir", type=click.Path(file_okay=False, path_type=Path), help="Write the results here."
        ),
        click.option("--peer", metavar="NAME", help="Start from this peer's profile."),
        click.option("--audience", type=_choices("audience"), help="Who reads on the X.400 side."),
        click.option(
            "--edi-body",
            type=_choices("edi_body"),
            help="The body part that carries an EDI file; implies --audience edi.",
        ),
        click.option(
            "--profile",
            "standard",
            type=_choices("standard"),
            help="The version of X.400, or the older gateway, to write for.",
        ),
        click.option("--attachments", type=_choices("attachments"), help="The body part for attachments."),
        click.option(
            "--unmappable", type=_choices("unmappable"), help="What to do with a part that has no mapping."
        ),
        click.option("--text-only/--no-text-only", default=None, help="Leave out HTML alternatives."),
        click.option("--p772", type=_choices("p772"), help="When mail becomes a military message."),
        click.argument(
            "files", nargs=-1, type=click.Path(path_type=Path, readable=False), metavar="[FILE]..."
        ),
    )
    for decorator in reversed(decorators):
        function = decorator(function)
    return function


@click.group("convert")
def command() -> None:
    """Convert files of mail to X.400, or back."""


@command.command("to-x400")
@click.option(
    "--from", "sender", required=True, metavar="ADDR", help="The envelope sender; '' or '<>' for none."
)
@click.option(
    "--to", "recipients", required=True, multiple=True, metavar="ADDR", help="A recipient; may repeat."
)
@click.option(
    "--mixer-marker/--no-mixer-marker",
    default=None,
    help="Mark the message as converted from mail. Some old MTAs refuse the mark.",
)
@click.option(
    "--ats-form", type=_choices("ats_form"), help="The form of an ATS message; implies --audience amhs."
)
@click.option(
    "--aftn-gateway/--no-aftn-gateway",
    default=None,
    help="Refuse what the AFTN cannot carry; implies --audience amhs.",
)
@_common_options
def convert_to_x400(
    sender: str,
    recipients: Sequence[str],
    config_path: Path,
    out_dir: Path | None,
    files: Sequence[Path],
    peer: str | None,
    **settings: object,
) -> None:
    """Turn mail into X.400 messages, one in each file.

    \b
    x400milter convert to-x400 --from a@example.org --to b@x400.example <order.eml >order.p1
    x400milter convert to-x400 --from '<>' --to b@x400.example --out-dir reports bounces/*.eml
    """
    config = load(config_path)
    context, profile = open_context(config), _profile(config, peer, settings)

    def convert(data: bytes) -> list[bytes]:
        return mail_to_apdus(
            data, sender, recipients, context, profile, datetime.now(UTC), fewest=not out_dir
        )

    _convert_all(convert, files, out_dir, ".p1", config.limits)


@command.command("to-mail")
@click.option(
    "--unknown-content", type=_choices("unknown_content"), help="What to do with content of another type."
)
@_common_options
def convert_to_mail(
    config_path: Path, out_dir: Path | None, files: Sequence[Path], peer: str | None, **settings: object
) -> None:
    """Turn P1 messages and reports into mail.

    \b
    x400milter convert to-mail <order.p1 >order.eml
    x400milter convert to-mail --out-dir mail spool/*.p1
    """
    config = load(config_path)
    context, profile = open_context(config), _profile(config, peer, settings)

    def convert(data: bytes) -> list[bytes]:
        return [apdu_to_mail(data, context, profile, datetime.now(UTC)).content]

    _convert_all(convert, files, out_dir, ".eml", config.limits)


def _profile(config: Config, peer: str | None, settings: dict[str, object]) -> Profile:
    if peer is not None and peer not in config.peer:
        known = ", ".join(config.peer) or "none"
        raise click.BadParameter(f"there is no peer {peer!r}; the peers are: {known}", param_hint="--peer")
    base = DEFAULT_PROFILE if peer is None else config.peer[peer].effective_profile
    given = {name: value for name, value in settings.items() if value is not None}
    if "edi_body" in given:
        given.setdefault("audience", "edi")
    if "ats_form" in given or given.get("aftn_gateway"):
        given.setdefault("audience", "amhs")
    profile = replace(base, **given)
    if not profile.wants_ats_message:
        profile = replace(profile, **{"ats_form": DEFAULT_PROFILE.ats_form, "aftn_gateway": False, **given})
    if not profile.wants_interchange_alone and "edi_body" not in given:
        profile = replace(profile, edi_body=DEFAULT_PROFILE.edi_body)
    for problem in profile.problems():
        raise click.UsageError(problem)
    return profile


def _convert_all(
    convert: Conversion, files: Sequence[Path], out_dir: Path | None, suffix: str, limits: Limits
) -> None:
    if len(files) > 1 and out_dir is None:
        raise click.UsageError("several files need --out-dir")
    if out_dir:
        out_dir.mkdir(parents=True, exist_ok=True)
    taken = {file.resolve() for file in files}
    status = os.EX_OK
    for file in _with_progress(files) or [None]:
        try:
            results = convert(_read(file, limits))
            if out_dir:
                _write(results, out_dir / (file.stem if file else "stdin"), suffix, taken)
            elif len(results) == 1:
                click.echo(results[0], nl=False)
            else:
                raise Error(f"it becomes {len(results)} APDUs, which needs --out-dir")
        except BrokenPipeError:
            raise
        except (Error, OSError) as error:
            cause = error.strerror if isinstance(error, OSError) and error.filename == str(file) else error
            print(printable(f"x400milter: {file or 'standard input'}: {cause}"), file=sys.stderr)
            status = status or (os.EX_TEMPFAIL if isinstance(error, Unavailable) else os.EX_DATAERR)
    click.get_current_context().exit(status)


def _with_progress(files: Sequence[Path]) -> Iterable[Path | None]:
    if len(files) < _MANY_FILES or not sys.stderr.isatty():
        return files
    from rich.console import Console  # slow to import
    from rich.progress import track

    return track(files, "Converting", console=Console(stderr=True), transient=True)


def _read(file: Path | None, limits: Limits) -> bytes:
    with click.open_file(file or "-", "rb") as stream:
        data: bytes = stream.read(limits.message_size + 1)
    if len(data) > limits.message_size:
        raise LimitExceeded(f"it is longer than {limits.message_size} bytes (limits.message_size)")
    if not data:
        raise DecodeError("it is empty")
    return data


def _write(results: Sequence[bytes], stem: Path, suffix: str, taken: set[Path]) -> None:
    """Several reports or interchanges from one mail become NAME.p1, NAME.2.p1 and so on."""
    numbers = ("", *(f".{number}" for number in range(2, len(results) + 1)))
    targets = [Path(f"{stem}{number}{suffix}") for number in numbers]
    for target in targets:
        if target.resolve() in taken:
            raise Error(f"its result would overwrite {target}, which is another file of this run")
    for target, data in zip(targets, results, strict=True):
        target.write_bytes(data)
        taken.add(target.resolve())
