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

_FILES = Path(__file__).parent.parent / "mta"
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
    common = f"""\
# Connects {plan.mta.title()} to x400milter. Read it, then run it as root.
set -e

# The gateway's user, its configuration and its queue.
id {USER} >/dev/null 2>&1 ||
    useradd --system --user-group --home-dir /nonexistent --shell /usr/sbin/nologin {USER}
chgrp {USER} {config_path}
install -d -o {USER} -g {USER} -m 0700 {quote(str(plan.state_dir))}

"""
    return common + (_postfix(plan) if plan.mta == "postfix" else _sendmail(plan))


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


def _postfix(plan: Plan) -> str:
    transport = _shipped(plan, "x400_transport")
    settings = _shipped(plan, "main.cf")
    services = {"x400": _shipped(plan, "master.cf")}
    if plan.transport == "pipe":
        transport = re.sub(r"(?m)^([^#\s]+ +).*", r"\1x400pipe:", transport)
        settings += _shipped(plan, "main.cf.pipe")
        services["x400pipe"] = _shipped(plan, "master.cf.pipe")
    if plan.milter:
        settings += _shipped(plan, "main.cf.milter")
    additions = re.sub(r"(?m)^(\w+) = (.*)", lambda found: f"add {found[1]} {quote(found[2])}", settings)
    return "\n".join(
        [
            "# The sockets lie inside Postfix's chroot. The directory's group lets Postfix in.\n"
            f"install -d -o {USER} -g postfix -m 2750 {SOCKET_DIRS['postfix']}\n",
            _write("[ -e /etc/postfix/x400_transport ] || cat >/etc/postfix/x400_transport", transport),
            *(
                _write(
                    f"grep -q '^{name} ' /etc/postfix/master.cf || cat >>/etc/postfix/master.cf", f"\n{text}"
                )
                for name, text in services.items()
            ),
            "add() {\n"
            '    now=$(postconf -h "$1" 2>/dev/null)\n'
            '    case "$now" in *"$2"*) ;; *) postconf -e "$1 = ${now:+$now, }$2" ;; esac\n'
            "}\n",
            additions,
            'if [ -n "$(postconf -h relay_recipient_maps)" ]; then\n'
            + _write(
                "    [ -e /etc/postfix/x400_recipients ] || cat >/etc/postfix/x400_recipients",
                _shipped(plan, "x400_recipients"),
            )
            + "    add relay_recipient_maps texthash:/etc/postfix/x400_recipients\nfi\n",
            "postfix reload\n",
        ]
    )


def _sendmail(plan: Plan) -> str:
    sockets = SOCKET_DIRS["sendmail"]
    table = _shipped(plan, "mailertable")
    feature = f"FEATURE(`x400milter', `{plan.domain}'" + (
        f", `{sockets}/milter.sock')" if plan.milter else ")"
    )
    lines = [feature]
    if plan.transport == "pipe":
        table = table.replace("\tx400:", "\tx400pipe:")
        lines += [
            f"define(`X400_PIPE_PATH', ``{plan.program}'')",
            f"define(`X400_PIPE_CONFIG', ``{plan.config_path}'')",
        ]
    files = quote(str(_FILES / "sendmail"))
    return "\n".join(
        [
            "# Sendmail refuses a socket whose directory a group or the world can write to.\n"
            f"install -d -o {USER} -g {USER} -m 2750 {sockets}\n",
            f"install -m 0644 {files}/feature/x400milter.m4 /usr/share/sendmail/cf/feature/\n"
            f"install -m 0644 {files}/mailer/x400.m4 /usr/share/sendmail/cf/mailer/\n"
            "cd /etc/mail\n",
            _write("cat >x400milter.mc", "".join(f"{line}dnl\n" for line in lines)),
            "# Features go before the first MAILER line, and our mailers after the last.\n"
            'feature() { sed -i "0,/^MAILER/s||$1dnl\\\\n&|" sendmail.mc; }\n'
            "grep -q '^FEATURE(.\\?mailertable' sendmail.mc || feature \"FEATURE(\\`mailertable')\"\n"
            'grep -q x400milter.mc sendmail.mc || feature "include(\\`/etc/mail/x400milter.mc\')"\n'
            "grep -q '^MAILER(.x400' sendmail.mc || echo \"MAILER(\\`x400')dnl\" >>sendmail.mc\n",
            _write("grep -qs '[[:space:]]x400\\(pipe\\)\\?:' mailertable || cat >>mailertable", table),
            "makemap hash mailertable <mailertable\n"
            "m4 sendmail.mc >sendmail.cf.new\n"
            "mv sendmail.cf.new sendmail.cf\n"
            "# A running Sendmail reads its configuration again on SIGHUP.\n"
            "pid_file=$(sed -n 's/^O PidFile=//p' sendmail.cf)\n"
            'kill -HUP "$(head -n 1 "${pid_file:-/var/run/sendmail.pid}")"\n',
        ]
    )
