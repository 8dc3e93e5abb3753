"""`x400milter pipe`. The MTA starts it once for each mail, so the usual run imports very little."""

import contextlib
import os
import sys
from collections.abc import Iterator

from x400milter.config import DEFAULT_PATH, DEFAULT_STATE_DIR, PATH_VARIABLE
from x400milter.engine.lmtp.client import DEFAULT_SOCKET, Address, LmtpClient, Reply

_PIECE = 256 * 1024
_DESCRIPTION = """\
  Hand the mail on standard input to the engine.

  For a Postfix pipe service or a Sendmail mailer. Prints a line for each
  recipient, worst first, that starts with the enhanced status code. Exits 0 if
  all are queued, 75 if the MTA should try again, 67 for a bad address, 77 for
  a refusal by policy, and 65 or 69 for a message that cannot be carried. Wrong
  usage and a broken configuration exit 75.

  Example:
    x400milter pipe -f anna@example.org -- j.smith@acme.example < mail.eml
"""
_HELP = f"""\
Usage: x400milter pipe [OPTIONS] -f SENDER -- RECIPIENT...

{_DESCRIPTION}
Options:
  -c, --config FILE  The configuration file.  [env var: {PATH_VARIABLE};
                     default: {DEFAULT_PATH}]
  -f, --from SENDER  The sender. Empty, <> or MAILER-DAEMON is the null sender.
  --envid XTEXT      The DSN parameter ENVID.
  --ret FULL|HDRS    The DSN parameter RET.
  -h, --help         Show this message and exit.
"""
_SHORT_OPTIONS = {"-c": "--config", "-f": "--from"}
_OPTIONS = ("--config", "--from", "--envid", "--ret")
_EXIT_CODES = {"1": os.EX_NOUSER, "3": os.EX_DATAERR, "6": os.EX_DATAERR, "7": os.EX_NOPERM}  # by subject


class _Deferred(Exception):
    """Its text starts with the enhanced status code."""


def _parse(arguments: list[str]) -> tuple[dict[str, str], list[str]]:
    options: dict[str, str] = {}
    recipients: list[str] = []
    words = iter(arguments)
    for word in words:
        if word == "--":
            recipients += words
        elif word in ("-h", "--help"):
            return {"--help": ""}, []
        elif not word.startswith("-"):
            recipients.append(word)
        else:
            name, joined, value = word.partition("=") if word[1:2] == "-" else (word[:2], word[2:], word[2:])
            name = _SHORT_OPTIONS.get(name, name)
            given = value if joined else next(words, None)
            if name not in _OPTIONS or given is None:
                raise _Deferred(f"4.3.5 {word} is no option or lacks its value; see x400milter pipe --help")
            options[name] = given
    if "--from" not in options or not recipients:
        raise _Deferred("4.3.5 usage: x400milter pipe -c FILE -f SENDER -- RECIPIENT...")
    return options, recipients


def _peek_at_address(path: str) -> Address:
    """Where a plainly written configuration has the LMTP server."""
    import tomllib

    with open(path, "rb") as file:
        settings = tomllib.load(file)
    state_dir = settings["gateway"].get("state_dir", DEFAULT_STATE_DIR)
    lmtp: str = settings.get("mail", {}).get("lmtp", f"unix:{state_dir}/{DEFAULT_SOCKET}")
    if lmtp.startswith("unix:"):
        return os.path.join(os.path.dirname(path), lmtp.removeprefix("unix:"))
    host, _, port = lmtp.rpartition(":")
    return host.strip("[]"), int(port)


def _connect(path: str) -> LmtpClient:
    try:
        return LmtpClient(_peek_at_address(path))
    except Exception:  # the real loader is slow to import, but reads more, and says what is wrong
        from pathlib import Path

        from x400milter.base.errors import ConfigError
        from x400milter.config.load import load
        from x400milter.engine.lmtp.sockets import address_of, lmtp_endpoint

    try:
        endpoint = lmtp_endpoint(load(Path(path)))
    except ConfigError as error:
        raise _Deferred(f"4.3.5 {'; '.join(error.problems)}") from None
    try:
        return LmtpClient(address_of(endpoint))
    except OSError as error:
        raise _Deferred(f"4.4.1 cannot reach the engine at {endpoint}: {error.strerror or error}") from None


def _argument(address: str, **parameters: str) -> bytes:
    if address.startswith("<") and address.endswith(">"):
        address = address[1:-1]
    local_part, at, domain = address.rpartition("@")
    if " " in local_part and '"' not in local_part:  # Postfix without flags=q, or a person
        address = '"' + local_part.replace("\\", "\\\\") + f'"{at}{domain}'
    return os.fsencode(f"<{address}>" + "".join(f" {k}={v}" for k, v in parameters.items() if v))


def _input_with_crlf() -> Iterator[bytes]:
    """In pieces, so that a mail of any size takes little memory."""
    held = b""
    while read := sys.stdin.buffer.read(_PIECE):
        piece = held + read
        held = b"\r" if piece.endswith(b"\r") else b""  # its LF may follow
        yield piece.removesuffix(held).replace(b"\r\n", b"\n").replace(b"\n", b"\r\n")
    yield held


def _send(options: dict[str, str], recipients: list[str]) -> list[Reply]:
    content = _input_with_crlf()
    try:
        return _hand_over(options, recipients, content)
    finally:
        for _ in content:  # an MTA may take a pipe that closes early for a crash
            pass


def _hand_over(options: dict[str, str], recipients: list[str], content: Iterator[bytes]) -> list[Reply]:
    sender = "" if options["--from"].upper() == "MAILER-DAEMON" else options["--from"]
    client = _connect(options.get("--config") or os.environ.get(PATH_VARIABLE) or DEFAULT_PATH)
    try:
        return client.send(
            _argument(sender, ENVID=options.get("--envid", ""), RET=options.get("--ret", "")),
            [_argument(recipient) for recipient in recipients],
            content,
        )
    except OSError as error:
        raise _Deferred(f"4.4.2 lost the connection to the engine: {error}") from None
    finally:
        client.close()


def _exit_code(reply: Reply) -> int:
    if reply.accepted:
        return os.EX_OK
    if not reply.permanent:
        return os.EX_TEMPFAIL
    if reply.status in ("5.1.7", "5.1.8"):  # the sender's address
        return os.EX_DATAERR
    return _EXIT_CODES.get(reply.status[2:3], os.EX_UNAVAILABLE)


def _write(text: str) -> None:
    """Output that nobody can read must not change the exit code, which decides the mail's fate."""
    with contextlib.suppress(OSError), open(1, "w", closefd=False) as output:
        output.write(text)


def _say(line: str) -> None:
    _write("".join(c if " " <= c <= "~" else ascii(c)[1:-1] for c in line) + "\n")


def run(arguments: list[str]) -> int:
    """The exit code. Only the engine's own refusal is permanent."""
    try:
        options, recipients = _parse(arguments)
        if "--help" in options:
            _write(_HELP)
            return os.EX_OK
        answers = sorted(
            zip(_send(options, recipients), recipients, strict=True),
            key=lambda answer: (answer[0].accepted, answer[0].permanent),
        )
        for reply, recipient in answers:  # Postfix reads the status from the start of the output
            _say(f"{reply.status} <{recipient}>: {reply.text}")
        return _exit_code(answers[0][0])
    except _Deferred as deferred:
        _say(str(deferred))
    except (Exception, KeyboardInterrupt) as error:
        _say(f"4.3.0 unexpected error in x400milter pipe: {error!r}")
    return os.EX_TEMPFAIL


def __getattr__(name: str) -> object:
    """The click `command`, made only when the list of commands asks for it."""
    if name != "command":
        raise AttributeError(name)
    import click

    return click.Command(
        "pipe",
        help=_DESCRIPTION,
        add_help_option=False,
        context_settings={"ignore_unknown_options": True},
        params=[click.Argument(["arguments"], nargs=-1, type=click.UNPROCESSED)],
        callback=lambda arguments: sys.exit(run(list(arguments))),
    )
