"""The scripts that `init` and `peer` print, or with `--apply` run."""

import re
from collections.abc import Sequence
from pathlib import Path
from shlex import join, quote

from x400milter.cli.setup.mta import MTAS
from x400milter.cli.setup.plan import (
    EXAMPLE_PROGRAM,
    PACKAGED_PROGRAM,
    SYSTEM_STATE_DIR,
    TEMPLATES,
    UNITS,
    USER,
    Mta,
    Plan,
)
from x400milter.cli.setup.plan import program as our_program
from x400milter.cli.setup.shell import PREAMBLE
from x400milter.config import DEFAULT_PATH
from x400milter.config.root import Config

_INIT_DROP_IN = "10-init.conf"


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
{_units(plan)}\
[ ! -d /run/systemd/system ] || systemctl daemon-reload

"""
    return common + mta.connect(plan)


def disconnect(mtas: Sequence[Mta], bounce: bool, force: bool) -> str:
    """Running it again changes nothing more."""
    script = f"# Disconnects the MTA from x400milter. Read it, then run it as root.\n{PREAMBLE}"
    script += "set -f  # a table may hold a *\n"
    for mta in mtas:
        main_file = MTAS[mta].MAIN_FILE
        script += f"\nif [ -e {main_file} ]; then\n{MTAS[mta].disconnect(bounce, force)}fi\n"
    return script


def _units(plan: Plan) -> str:
    """The package has units of its own, which need a drop-in only for a configuration in another place."""
    edited = f"""\
    sed -e {_replacement(EXAMPLE_PROGRAM, plan.program)} \\
        -e {_replacement(DEFAULT_PATH, plan.config_path)} \\
{_unit_access(plan)}\
        {quote(str(TEMPLATES / "systemd"))}/$unit"""
    if plan.program != PACKAGED_PROGRAM:
        write = f"    mkdir -p /etc/systemd/system\n{edited} >/etc/systemd/system/$unit"
    elif (plan.config_path, plan.state_dir) == (Path(DEFAULT_PATH), SYSTEM_STATE_DIR):
        write = f"    rm -f /etc/systemd/system/$unit.d/{_INIT_DROP_IN}"
    else:
        write = rf"""    mkdir -p /etc/systemd/system/$unit.d
{edited} |
        sed -n '1i [Service]\nExecStart=\nExecReload=
            /^\(Exec\|ReadWritePaths\|ProtectHome\)/p' >/etc/systemd/system/$unit.d/{_INIT_DROP_IN}"""
    return f"for unit in {join(UNITS)}; do\n{write}\ndone\n"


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
