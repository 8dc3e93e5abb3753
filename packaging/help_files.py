"""`help_files.py SHARE` writes man pages and shell completions under that folder.

The pages are made from the commands' help and the settings' descriptions, so they cannot differ from them.
"""

import inspect
import os
import re
import sys
import textwrap
import time
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path

import click
from click.shell_completion import get_completion_class

from x400milter.cli.root import root
from x400milter.config import DEFAULT_PATH
from x400milter.config.reference import reference

COMPLETIONS = {
    "bash": "bash-completion/completions/x400milter",
    "zsh": "zsh/vendor-completions/_x400milter",
    "fish": "fish/vendor_completions.d/x400milter.fish",
}
SEE_ALSO = """\
.SH "SEE ALSO"
.BR x400milter (1),
.BR x400milter.toml (5)
.PP
The manual starts at /usr/share/doc/x400milter/README.md."""


def _literal(text: str) -> str:
    """So that a command can be copied from the page, roff must leave its signs alone."""
    text = text.translate({ord("\\"): r"\e", ord("-"): r"\-", ord("'"): r"\(aq", ord("`"): r"\(ga"})
    return re.sub(r"(?m)^\.", r"\\&.", text)


def _prose(text: str) -> str:
    text = re.sub(r"\[([^]]+)\]\([^)]+\)", r"\1", " ".join(text.split()))
    return re.sub(r"\\\(ga(.+?)\\\(ga", r"\\fB\1\\fR", _literal(text))


def _head(name: str, section: int, summary: str) -> str:
    date = time.strftime("%Y-%m-%d", time.gmtime(int(os.environ.get("SOURCE_DATE_EPOCH", time.time()))))
    return (
        f'.TH {name.upper()} {section} {date} "x400milter {version("x400milter")}"\n.nh\n.ad l\n'
        f".SH NAME\n{_literal(name)} \\- {_prose(summary)}"
    )


def _subcommands(context: click.Context) -> Iterator[click.Context]:
    if isinstance(group := context.command, click.Group):
        for name in group.list_commands(context):
            if (command := group.get_command(context, name)) and not command.hidden:
                yield click.Context(command, context, name, **command.context_settings)


def _summary(context: click.Context) -> str:
    return context.command.get_short_help_str(200).removesuffix(".")


def _usage(context: click.Context) -> str:
    pieces = " ".join(context.command.collect_usage_pieces(context))
    return f"\\fB{_literal(context.command_path)}\\fR {_literal(pieces)}"


def _description(context: click.Context) -> Iterator[str]:
    for paragraph in inspect.cleandoc(context.command.help or "").split("\n\n"):
        if paragraph.startswith("\b\n"):  # click's mark for lines that are not to be wrapped
            yield f".PP\n.nf\n{_literal(textwrap.dedent(paragraph[2:]))}\n.fi"
        else:
            yield f".PP\n{_prose(paragraph)}"


def _options(context: click.Context) -> Iterator[str]:
    for parameter in context.command.get_params(context):
        if record := parameter.get_help_record(context):
            names = _literal(record[0]).replace("|", r"|\:")
            yield f".TP\n\\fB{names}\\fR\n{_prose(record[1])}"


def _name(context: click.Context) -> str:
    return context.command_path.replace(" ", "-")


def _command_page(context: click.Context) -> Iterator[str]:
    yield _head(_name(context), 1, _summary(context))
    yield from (".SH SYNOPSIS", _usage(context), ".SH DESCRIPTION", *_description(context))
    yield from (".SH OPTIONS", *_options(context))
    if subcommands := list(_subcommands(context)):
        yield ".SH COMMANDS"
    for one in subcommands:
        if context.parent:
            yield from (f'.SS "{one.info_name}"', _usage(one), *_description(one), *_options(one))
        else:
            yield f".TP\n.BR {_literal(_name(one))} (1)\n{_prose(_summary(one))}."
    yield SEE_ALSO


def _configuration_page() -> Iterator[str]:
    yield _head("x400milter.toml", 5, "the configuration of the X.400 gateway")
    yield f".SH SYNOPSIS\n{DEFAULT_PATH}\n.SH DESCRIPTION"
    for block in reference().strip().split("\n\n"):
        if block.startswith("## "):
            yield f'.SH "{_literal(block[3:].replace("`", ""))}"'
        elif block.startswith("|"):
            for row in block.splitlines()[2:]:
                names, default, meaning = (c.replace("\\|", "|") for c in re.split(r"(?<!\\)\|", row)[1:-1])
                note = f" ({default.strip().replace('`', 'default: `', 1)})" if default.strip() else ""
                yield f".TP\n{_prose(names + note)}\n{_prose(meaning)}"
        elif block.startswith("- "):
            yield from (f".IP \\(bu 2\n{_prose(item)}" for item in block[2:].split("\n- "))
        elif not block.startswith("# "):
            yield f".PP\n{_prose(block)}"
    yield SEE_ALSO


def files() -> Iterator[tuple[str, str]]:
    top = click.Context(root, info_name="x400milter", **root.context_settings)
    for context in (top, *_subcommands(top)):
        yield f"man/man1/{_name(context)}.1", "\n".join(_command_page(context))
    yield "man/man5/x400milter.toml.5", "\n".join(_configuration_page())
    for shell, path in COMPLETIONS.items():
        completion = get_completion_class(shell)
        assert completion
        yield path, completion(root, {}, "x400milter", "_X400MILTER_COMPLETE").source()


if __name__ == "__main__":
    for name, text in files():
        target = Path(sys.argv[1], name)
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_text(f"{text}\n")
