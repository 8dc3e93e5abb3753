"""The commands that connect an MTA to the gateway, made from the files in postfix/ and sendmail/."""

import re
from pathlib import Path
from shlex import quote
from typing import Literal

from msgspec import Struct

from x400milter.config import DEFAULT_PATH

USER = "x400milter"
SOCKET_DIRS = {"postfix": "/var/spool/postfix/x400milter", "sendmail": "/var/spool/x400milter"}
RELAYS = {"postfix": "127.0.0.1:10400", "sendmail": "127.0.0.1:25"}
SYSTEM_STATE_DIR = Path("/var/lib/x400milter")

_MAIN_FILES = {"postfix": "/etc/postfix/main.cf", "sendmail": "/etc/mail/sendmail.mc"}
_FILES = Path(__file__).parent.parent / "templates"
# What the shipped files say, where a site has its own value.
_EXAMPLE_DOMAIN = "x400.example.org"
_EXAMPLE_PROGRAM = "/usr/local/bin/x400milter"


class Plan(Struct, frozen=True, kw_only=True):
    mta: Literal["postfix", "sendmail"]
    transport: Literal["lmtp", "pipe"]
    milter: Literal["check", "divert"] | None
    domain: str
    config_path: Path
    state_dir: Path
    program: Path


def script(plan: Plan) -> str:
    """For sh, as root, on Debian's layout. Running it again changes nothing more."""
    config_path = quote(str(plan.config_path))
    program = quote(str(plan.program))
    common = f"""\
# Connects {plan.mta.title()} to x400milter. Read it, then run it as root.
set -e
umask 022
fail() {{ echo "$*" >&2; exit 1; }}
[ -e {_MAIN_FILES[plan.mta]} ] || fail "{_MAIN_FILES[plan.mta]} is missing: install {plan.mta.title()} first"

# The gateway's user, its configuration and its queue.
id {USER} >/dev/null 2>&1 ||
    useradd --system --user-group --home-dir /nonexistent --shell /usr/sbin/nologin {USER}
chgrp {USER} {config_path}
install -d -o {USER} -g {USER} -m 0700 {quote(str(plan.state_dir))}
setpriv --reuid {USER} --regid {USER} --init-groups {program} config check -c {config_path} >/dev/null ||
    fail "The user {USER} must be able to reach" {program} "with its Python, and" {config_path}

# The service. It is neither enabled nor started here.
mkdir -p /etc/systemd/system
for unit in x400milter.service x400milter@.service; do
    sed -e {_replacement(_EXAMPLE_PROGRAM, plan.program)} \\
        -e {_replacement(DEFAULT_PATH, plan.config_path)} \\
{_unit_access(plan)}\
        {quote(str(_FILES / "systemd"))}/$unit >/etc/systemd/system/$unit
done
[ ! -d /run/systemd/system ] || systemctl daemon-reload

"""
    return common + (_postfix(plan) if plan.mta == "postfix" else _sendmail(plan))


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


def _shipped(plan: Plan, name: str) -> str:
    values = {
        _EXAMPLE_DOMAIN: plan.domain,
        _EXAMPLE_PROGRAM: str(plan.program),
        DEFAULT_PATH: str(plan.config_path),
    }
    text = (_FILES / plan.mta / name).read_text()
    return re.sub("|".join(map(re.escape, values)), lambda found: values[found[0]], text)


def _write(command: str, text: str) -> str:
    return f"{command} <<'END'\n{text}END\n"


def _postconf_arguments(fragment: str, *, lists: bool = True) -> str:
    """A fragment of main.cf, as lines that add to the arguments of one `postconf -e`."""

    def argument(found: re.Match[str]) -> str:
        setting = f'"$(with {found[1]} {quote(found[2])})"' if lists else quote(found[0])
        return f'set -- "$@" {setting}'

    return re.sub(r"(?m)^(\w+) = (.*)", argument, fragment)


def _postfix(plan: Plan) -> str:
    transport = _shipped(plan, "x400_transport")
    services = _append_services("x400", _shipped(plan, "master.cf"))
    settings = _postconf_arguments(_shipped(plan, "main.cf"))
    if plan.transport == "pipe":
        transport = re.sub(r"(?m)^([^#\s]+ +).*", r"\1x400pipe:", transport)
        services += _append_services("x400pipe", _shipped(plan, "master.cf.pipe"))
        settings += _postconf_arguments(_shipped(plan, "main.cf.pipe"), lists=False)
    if plan.milter:
        settings += _postconf_arguments(_shipped(plan, "main.cf.milter"))
    return f"""\
# The sockets lie inside Postfix's chroot. The directory's group lets Postfix in.
install -d -o {USER} -g postfix -m 2750 {SOCKET_DIRS["postfix"]}
cd /etc/postfix

{_write("[ -e x400_transport ] || cat >x400_transport", transport)}
{services}
# Prints the setting $1 with $2 at the end of its list.
with() {{
    now=$(postconf -h "$1")
    case "$now" in *"$2"*) echo "$1 = $now" ;; *) echo "$1 = ${{now:+$now, }}$2" ;; esac
}}
set --
{settings}
if [ -n "$(postconf -h relay_recipient_maps)" ]; then
{_write("    [ -e x400_recipients ] || cat >x400_recipients", _shipped(plan, "x400_recipients"))}\
    set -- "$@" "$(with relay_recipient_maps texthash:/etc/postfix/x400_recipients)"
fi
postconf -e "$@"
if postfix status 2>/dev/null; then postfix reload; else echo "Postfix is not running: start it" >&2; fi
"""


def _append_services(first: str, fragment: str) -> str:
    return _write(f"grep -q '^{first} ' master.cf || cat >>master.cf", f"\n{fragment}")


def _sendmail(plan: Plan) -> str:
    sockets = SOCKET_DIRS["sendmail"]
    table = _shipped(plan, "mailertable")
    milter = f", `{sockets}/milter.sock'" if plan.milter else ""
    lines = f"FEATURE(`x400milter', `{plan.domain}'{milter})dnl\n"
    if plan.transport == "pipe":
        table = table.replace("\tx400:", "\tx400pipe:")
        lines += f"define(`X400_PIPE_PATH', ``{plan.program}'')dnl\n"
        lines += f"define(`X400_PIPE_CONFIG', ``{plan.config_path}'')dnl\n"
    files = quote(str(_FILES / "sendmail"))
    return rf"""# Sendmail refuses a socket whose directory a group or the world can write to.
install -d -o {USER} -g {USER} -m 2750 {sockets}

install -m 0644 {files}/feature/x400milter.m4 /usr/share/sendmail/cf/feature/
install -m 0644 {files}/mailer/x400.m4 /usr/share/sendmail/cf/mailer/
cd /etc/mail

{_write("cat >x400milter.mc", lines)}
# Features go before the first MAILER line, and our mailers after the last.
feature() {{ sed -i "0,/^MAILER/s||$1dnl\\n&|" sendmail.mc; }}
grep -q '^FEATURE(.\?mailertable' sendmail.mc || feature "FEATURE(\`mailertable')"
grep -q x400milter.mc sendmail.mc || feature "include(\`/etc/mail/x400milter.mc')"
grep -q '^MAILER(.x400' sendmail.mc || printf '\n%s\n' "MAILER(\`x400')dnl" >>sendmail.mc

{_write("grep -qsE '^[^#]*[[:space:]]x400(pipe)?:' mailertable || cat >>mailertable", table)}
makemap hash mailertable <mailertable
m4 sendmail.mc >sendmail.cf.new
mv sendmail.cf.new sendmail.cf

# A running Sendmail reads its configuration again on SIGHUP.
pid_file=$(sed -n 's/^O PidFile=//p' sendmail.cf)
kill -HUP "$(head -n 1 "${{pid_file:-/var/run/sendmail.pid}}" 2>/dev/null)" 2>/dev/null ||
    echo "Sendmail is not running: start it" >&2
"""
