"""The scripts that `init` and `peer` print, or with `--apply` run."""

import re
from collections.abc import Sequence
from pathlib import Path
from shlex import join, quote

from x400milter.cli.setup.mta import MTAS
from x400milter.cli.setup.plan import EXAMPLE_PROGRAM, SYSTEM_STATE_DIR, TEMPLATES, USER, Mta, Plan
from x400milter.cli.setup.plan import program as our_program
from x400milter.cli.setup.shell import PREAMBLE
from x400milter.config import DEFAULT_PATH
from x400milter.config.root import Config


def put_into_force(config: Config, mta: Mta | None, domains: Sequence[str], name: str) -> str:
    """What is left to do once a peer is in the file. Running it again changes nothing more."""

    def command(*words: str) -> str:
        return join([str(our_program()), *words, "-c", str(config.path)])

    # The gateway comes first, or it would refuse what the MTA hands it for the new domains.
    script = f"# Puts the peer {name} into force. Read it, then run it as root.\n{PREAMBLE}\n"
    script += f"{command('config', 'reload')}\n\n"
    if mta and domains:
        script += MTAS[mta].route(domains, config.mail.domains) + "\n"
    if config.peer[name].address:
        advice = f"{name} is added, and its mail waits until it answers. Has it got your sheet yet?"
        script += f"{command('ping', name)} ||\n    echo {quote(advice)} >&2\n"
    return script


def connect(plan: Plan) -> str:
    """For sh, as root, on Debian's layout. Running it again changes nothing more."""
    mta = MTAS[plan.mta]
    config_path = quote(str(plan.config_path))
    program = quote(str(plan.program))
    common = f"""\
# Connects {plan.mta.title()} to x400milter. Read it, then run it as root.
{PREAMBLE}\
[ -e {mta.MAIN_FILE} ] || fail "{mta.MAIN_FILE} is missing: install {plan.mta.title()} first"

# The gateway's user, its configuration and its queue.
id {USER} >/dev/null 2>&1 ||
    useradd --system --user-group --home-dir /nonexistent --shell /usr/sbin/nologin {USER}
chgrp {USER} {config_path}
install -d -o {USER} -g {USER} -m 0700 {quote(str(plan.state_dir))}
said=$(setpriv --reuid {USER} --regid {USER} --init-groups \\
    {program} config check --warn-only -c {config_path} 2>&1) ||
    fail "$said
The user {USER} must be able to reach" {program} "with its Python, and" {config_path}

# The service. It is neither enabled nor started here.
mkdir -p /etc/systemd/system
for unit in x400milter.service x400milter@.service; do
    sed -e {_replacement(EXAMPLE_PROGRAM, plan.program)} \\
        -e {_replacement(DEFAULT_PATH, plan.config_path)} \\
{_unit_access(plan)}\
        {quote(str(TEMPLATES / "systemd"))}/$unit >/etc/systemd/system/$unit
done
[ ! -d /run/systemd/system ] || systemctl daemon-reload

"""
    return common + mta.connect(plan)


def _in_unit(path: Path) -> str:
    """As sed must be given it, to write it into a unit."""
    return re.sub(r"[|&\\]", r"\\\g<0>", quote(str(path)).replace("%", "%%"))


def _replacement(example: str, path: Path) -> str:
    """A sed command that puts the path into a unit's command lines."""
    return quote(f"/^Exec/s|{example}|{_in_unit(path)}|")


def _unit_access(plan: Plan) -> str:
    """More lines of sed's options, for places that the shipped units would hide or keep read-only."""
    commands = []
    if plan.state_dir != SYSTEM_STATE_DIR:
        commands.append(f"s|^ReadWritePaths=.*|& {_in_unit(plan.state_dir)}|")
    if any(path.is_relative_to("/home") for path in (plan.program.resolve(), plan.config_path)):
        commands.append("s|^ProtectHome=.*|ProtectHome=read-only|")
    return "".join(f"        -e {quote(command)} \\\n" for command in commands)
