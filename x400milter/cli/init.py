"""`x400milter init`."""

import importlib.util
import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Literal

import click

from x400milter.base.errors import ConfigError, Error
from x400milter.cli.init_script import RELAYS, SOCKET_DIRS, SYSTEM_STATE_DIR, Plan, script
from x400milter.cli.options import config_option
from x400milter.config import DEFAULT_PATH, DEFAULT_STATE_DIR
from x400milter.config.load import load

_PLAIN_PATH = re.compile(r"[\w./+@-]+")  # neither master.cf nor sendmail.cf has a way to quote one

_TEMPLATE = """\
# x400milter. Check it with `x400milter config check`. Paths are relative to this file.

[gateway]
# An O/R address that no table maps is written in this domain: "/S=Smith/O=Acme/ADMD=X/C=GB/"@domain.
domain = {domain}
# A mail address that no table maps is written under this O/R address.
or_address = {or_address}
# Our name in binds and in trace. Partners need it.
mta_name = {mta_name}
# Reports to mail users come from this address.
{unless_domains}postmaster = {postmaster}
# The queue lives here.
state_dir = {state_dir}

# Tables of RFC 2156 Appendix F give both sides natural addresses, such as j.smith@acme.example.
# [mapping]
# domain_to_or = "domain-to-or.txt"
# or_to_domain = "or-to-domain.txt"

[mail]
# Where {mta} hands mail over.
lmtp = {lmtp}
# The milter refuses bad X.400 recipients during SMTP ("check"), or also takes the mail there ("divert").
{unless_milter}milter = {milter}
{unless_milter}milter_mode = {milter_mode}
# Where mail from X.400 is submitted.
relay = {relay}
# The mail domains that partners may reach. List the site's own.
domains = {domains}

# Partners call here. Nothing listens beyond loopback unless this file says so.
# [p1]
# listen = "0.0.0.0:102"

# One section for each partner's MTA.
# [peer.partner]
# address = "mta.partner.example:102"
# mta_name = "partner"
# password = "what it presents"
# our_password = "what we present"
# routes = ["/PRMD=Partner/ADMD= /C=GB/"]
"""


def _configuration(plan: Plan, or_address: str, mta_name: str, mail_domains: tuple[str, ...]) -> str:
    values = {
        "domain": plan.domain,
        "or_address": or_address,
        "mta_name": mta_name,
        "postmaster": f"postmaster@{(*mail_domains, plan.domain)[0]}",
        "state_dir": str(plan.state_dir),
        "lmtp": f"unix:{SOCKET_DIRS[plan.mta]}/lmtp.sock",
        "milter": f"unix:{SOCKET_DIRS[plan.mta]}/milter.sock",
        "milter_mode": plan.milter or "check",
        "relay": RELAYS[plan.mta],
        "domains": mail_domains,
    }
    # JSON's strings and arrays are TOML's too.
    quoted = {name: json.dumps(value, ensure_ascii=False) for name, value in values.items()}
    return _TEMPLATE.format(
        mta=plan.mta.title(),
        unless_milter="" if plan.milter else "# ",
        unless_domains="" if mail_domains else "# ",
        **quoted,
    )


def _write_checked(path: Path, text: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        draft = Path(folder, path.name)
        draft.write_text(text, "utf-8", "replace")
        try:
            load(draft)
        except ConfigError as error:
            raise ConfigError(*(problem.removeprefix(f"{draft}: ") for problem in error.problems)) from None
    os.umask(0o022)  # whatever root's is, the gateway's user must get at the file
    path.parent.mkdir(parents=True, exist_ok=True)
    # Passwords will go in here.
    with open(path, "w", encoding="utf-8", opener=lambda name, flags: os.open(name, flags, 0o640)) as file:
        file.write(text)


@click.command()
@config_option
@click.option(
    "--mta",
    type=click.Choice(["postfix", "sendmail"], case_sensitive=False),
    required=True,
    help="The mail system on this host.",
)
@click.option("--domain", required=True, help="The mail domain for X.400 addresses.")
@click.option("--or-address", required=True, help="The gateway's own O/R address.")
@click.option("--mta-name", help="Our name in binds.  [default: the first label of the domain]")
@click.option(
    "--mail-domain",
    "mail_domains",
    multiple=True,
    help="A mail domain that X.400 partners may reach. May be repeated.",
)
@click.option(
    "--transport",
    type=click.Choice(["lmtp", "pipe"], case_sensitive=False),
    default="lmtp",
    show_default=True,
    help="How the MTA hands mail over.",
)
@click.option(
    "--milter",
    type=click.Choice(["check", "divert"], case_sensitive=False),
    help="Also run the milter, in this mode.",
)
@click.option("--apply", is_flag=True, help="Run the lines, as root, instead of printing them.")
@click.option("--force", is_flag=True, help="Replace a configuration file that exists.")
def command(
    config_path: Path,
    mta: Literal["postfix", "sendmail"],
    domain: str,
    or_address: str,
    mta_name: str | None,
    mail_domains: tuple[str, ...],
    transport: Literal["lmtp", "pipe"],
    milter: Literal["check", "divert"] | None,
    apply: bool,
    force: bool,
) -> None:
    """Write a first configuration, and print or apply the lines for the MTA.

    The lines come as a shell script on standard output. Only --apply changes the MTA.

    \b
      x400milter init --mta postfix --milter check --domain x400.example.org \\
          --or-address "/O=Gateway/PRMD=Example/ADMD= /C=GB/" --mail-domain example.org --apply
    """
    config_path = config_path.absolute()
    plan = Plan(
        mta=mta,
        transport=transport,
        milter=milter,
        domain=domain,
        config_path=config_path,
        state_dir=(
            SYSTEM_STATE_DIR if config_path == Path(DEFAULT_PATH) else config_path.parent / DEFAULT_STATE_DIR
        ),
        program=_program(),
    )
    _check(plan)
    if apply and os.geteuid() != 0:
        raise click.UsageError("--apply needs root")
    text = _configuration(plan, or_address, mta_name or domain.partition(".")[0][:32], mail_domains)
    if config_path.exists() and not force and config_path.read_bytes() != text.encode("utf-8", "replace"):
        raise ConfigError(f"{config_path} exists; give --force to replace it, or -c to name another file")
    _write_checked(config_path, text)
    if apply:
        _apply(plan)
        click.echo(f"Wrote {config_path}, and connected {mta.title()}.", err=True)
    else:
        click.echo(script(plan), nl=False)
        click.echo(
            f"Wrote {config_path}. Run the printed lines as root, or repeat this with --apply.", err=True
        )
    click.echo("Next, add a [peer] to that file, and run `systemctl enable --now x400milter`.", err=True)
    if not mail_domains:
        click.echo("No mail from X.400 is delivered until mail.domains lists your domains.", err=True)


def _check(plan: Plan) -> None:
    for path in (plan.config_path, plan.program):
        if plan.transport == "pipe" and not _PLAIN_PATH.fullmatch(str(path)):
            raise ConfigError(f"{path}: the MTA cannot run a pipe with spaces or such signs in this path")
    if plan.milter and not importlib.util.find_spec("Milter"):
        raise ConfigError("--milter needs pymilter: install x400milter[milter], or leave the option out")


def _apply(plan: Plan) -> None:
    if subprocess.run(["sh", "-c", script(plan)], stdin=subprocess.DEVNULL).returncode:
        raise Error(f"{plan.mta.title()} is not connected; mend the cause above, and run this again")


def _program() -> Path:
    """The command as it was started, or under `python -m` the one beside the interpreter."""
    started = Path(sys.argv[0]).absolute()
    return started if started.name == "x400milter" else Path(sys.executable).with_name("x400milter")
