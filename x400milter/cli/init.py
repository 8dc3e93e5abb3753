"""`x400milter init`."""

import json
import os
import re
from collections.abc import Iterator
from operator import attrgetter
from pathlib import Path
from typing import Literal

import click
from msgspec.structs import replace

from x400milter.base.errors import ConfigError
from x400milter.cli.config import print_or_run
from x400milter.cli.options import apply_option, config_option, need_root
from x400milter.cli.output import say
from x400milter.cli.setup import files, script
from x400milter.cli.setup.mta import MTAS, has_local_senders
from x400milter.cli.setup.plan import RELAYS, SYSTEM_STATE_DIR, Mta, Plan, program, socket_of
from x400milter.config import DEFAULT_PATH, DEFAULT_STATE_DIR
from x400milter.config.load import load, load_text
from x400milter.config.root import Config
from x400milter.runtime.extras import require_extra
from x400milter.runtime.paths import exists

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

# One section for each partner's MTA. `x400milter peer add` writes it.
# [peer.partner]
# address = "mta.partner.example:102"
# mta_name = "partner"
# password = "what it presents"
# our_password = "what we present"
# routes = ["/PRMD=Partner/ADMD= /C=GB/"]
"""


def _configuration(plan: Plan, or_address: str, mta_name: str) -> str:
    values = {
        "domain": plan.domain,
        "or_address": or_address,
        "mta_name": mta_name,
        "postmaster": f"postmaster@{(*plan.mail_domains, plan.domain)[0]}",
        "state_dir": str(plan.state_dir),
        "lmtp": socket_of(plan.mta, "lmtp"),
        "milter": socket_of(plan.mta, "milter"),
        "milter_mode": plan.milter or "check",
        "relay": RELAYS[plan.mta],
        "domains": plan.mail_domains,
    }
    # JSON's strings and arrays are TOML's too.
    quoted = {name: json.dumps(value, ensure_ascii=False) for name, value in values.items()}
    return _TEMPLATE.format(
        mta=plan.mta.title(),
        unless_milter="" if plan.milter else "# ",
        unless_domains="" if plan.mail_domains else "# ",
        **quoted,
    )


def _write(path: Path, text: str) -> None:
    content = text.encode("utf-8", "replace")
    if exists(path) and path.read_bytes() != content:
        say(f"The old file is {files.back_up(path)}.")
    os.umask(0o022)  # whatever root's is, the gateway's user must get at the file
    path.parent.mkdir(parents=True, exist_ok=True)
    files.write(path, content, mode=0o640)  # passwords will go in here
    say(f"Wrote {path}.")


def _load_kept(path: Path) -> Config:
    try:
        return load(path)
    except ConfigError as error:
        raise ConfigError(*error.problems, f"mend {path}, or give --force to replace it") from None


def _differences(kept: Config, wanted: Config) -> Iterator[str]:
    """A line for each setting of the kept file that the options would have written otherwise."""
    settings = ["gateway.domain", "gateway.or_address", "gateway.mta_name", "mail.lmtp"]
    if wanted.mail.milter:
        settings += ["mail.milter", "mail.milter_mode"]
    for setting in settings:
        has, would_have = attrgetter(setting)(kept), attrgetter(setting)(wanted)
        if has != would_have:
            yield f"Warning: its {setting} stays {has or 'unset'}, and is not {would_have}."
    for domain in wanted.mail.domains:
        if domain not in kept.mail.domains:
            yield f"Warning: its mail.domains still lacks {domain}."


@click.command()
@config_option
@click.option(
    "--mta",
    type=click.Choice(["postfix", "sendmail"], case_sensitive=False),
    help="The mail system on this host.  [required]",
)
@click.option("--domain", help="The mail domain for X.400 addresses.  [required]")
@click.option("--or-address", help="The gateway's own O/R address.  [required]")
@click.option(
    "--mta-name",
    help="The MTA name with which the gateway logs in to partners.  [default: the first label of the domain]",
)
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
    help="Also run the milter: check refuses bad X.400 recipients during SMTP, and divert also takes the "
    "mail.",
)
@click.option(
    "--senders",
    type=click.Choice(["local", "anyone"], case_sensitive=False),
    help="Who may send into X.400: the site's own networks and authenticated users, or anyone.",
)
@apply_option
@click.option(
    "--force",
    is_flag=True,
    help="Replace a configuration file that exists, and keep a backup."
    " With --undo, go on although the MTA holds mail for X.400.",
)
@click.option("--undo", is_flag=True, help="Take the gateway out of the MTA again. Needs no other option.")
@click.option("--bounce", is_flag=True, help="With --undo, have the MTA return mail for the X.400 domains.")
def command(
    config_path: Path,
    mta: Mta | None,
    domain: str | None,
    or_address: str | None,
    mta_name: str | None,
    mail_domains: tuple[str, ...],
    transport: Literal["lmtp", "pipe"],
    milter: Literal["check", "divert"] | None,
    senders: Literal["local", "anyone"] | None,
    apply: bool,
    force: bool,
    undo: bool,
    bounce: bool,
) -> None:
    """Write a first configuration, and connect the MTA.

    The changes to the MTA are printed as a shell script. Only --apply makes them.
    A configuration that exists is kept, and the rest is done again.

    \b
      x400milter init --mta postfix --milter check --senders local --domain x400.example.org \\
          --or-address "/O=Gateway/PRMD=Example/ADMD= /C=GB/" --mail-domain example.org --apply
      x400milter init --undo --apply
    """
    if undo:
        _undo(mta, bounce, force, apply)
        return
    if bounce:
        raise click.UsageError("--bounce goes with --undo")
    if mta is None or domain is None or or_address is None:
        missing = "--mta" if mta is None else "--domain" if domain is None else "--or-address"
        raise click.UsageError(f"Missing option '{missing}'.")
    config_path = config_path.absolute()
    plan = Plan(
        mta=mta,
        transport=transport,
        milter=milter,
        senders=senders,
        domain=domain,
        mail_domains=mail_domains,
        config_path=config_path,
        state_dir=(
            SYSTEM_STATE_DIR if config_path == Path(DEFAULT_PATH) else config_path.parent / DEFAULT_STATE_DIR
        ),
        program=program(),
    )
    if apply:
        need_root()
    text = _configuration(plan, or_address, mta_name or domain.partition(".")[0][:32])
    try:
        config = load_text(config_path, text)
    except ConfigError as error:
        raise ConfigError(*(problem.removeprefix(f"{config_path}: ") for problem in error.problems)) from None
    if force or not exists(config_path):
        _check(plan)
        _write(config_path, text)
    else:
        wanted, config = config, _load_kept(config_path)
        say(f"Kept {config_path}; --force would replace it.", *_differences(config, wanted))
        has_milter = str(config.mail.milter) == socket_of(mta, "milter")
        plan = replace(
            plan,
            domain=config.gateway.domain,
            mail_domains=config.mail.domains,
            state_dir=config.gateway.state_dir,
            milter=config.mail.milter_mode if has_milter else None,
        )
        _check(plan)
    print_or_run(script.connect(plan), apply, f"{mta.title()} is not connected")
    if apply:
        say(f"Connected {mta.title()}.")
    if not senders and not has_local_senders(mta):
        say(
            "Warning: anyone on the Internet can send into X.400 through this host."
            " Give --senders local to stop that, or --senders anyone if you mean it."
        )
    if not config.peer:
        say("Next, run `systemctl enable --now x400milter` and `x400milter peer add`.")
    if not config.mail.domains:
        say("No mail from X.400 is delivered until mail.domains lists your domains.")


def _undo(mta: Mta | None, bounce: bool, force: bool, apply: bool) -> None:
    if apply:
        need_root()
    connected = [name for name in MTAS if mta in (None, name) and MTAS[name].is_connected()]
    if not connected:
        say("No MTA on this host is connected to the gateway, so there is nothing to undo.")
        return
    names = " and ".join(name.title() for name in connected)
    print_or_run(script.disconnect(connected, bounce, force), apply, f"{names} is still connected")
    if apply:
        say(f"Disconnected {names}. The gateway's service, configuration and queue are as they were.")


def _check(plan: Plan) -> None:
    for path in (plan.config_path, plan.program):
        if plan.transport == "pipe" and not _PLAIN_PATH.fullmatch(str(path)):
            raise ConfigError(f"{path}: the MTA cannot run a pipe with spaces or such signs in this path")
    for domain in plan.mail_domains:
        if plan.senders == "local" and f".{domain.lower()}".endswith(f".{plan.domain.lower()}"):
            raise ConfigError(
                f"--senders local would close {domain} to the Internet, since it lies in {plan.domain};"
                " give the gateway a domain of its own"
            )
    if plan.milter:
        require_extra("milter", "--milter")
