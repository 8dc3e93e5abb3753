"""Pieces of shell script that both MTAs need, and the running of commands."""

import os
import subprocess
from collections.abc import Iterable
from shlex import join, quote

PREAMBLE = """\
set -e
umask 022
PATH=$PATH:/usr/sbin:/sbin
fail() { echo "$*" >&2; exit 1; }
"""
# What a domain is told after `init --undo --bounce`. A later `init` knows its lines by it.
REMOVED = "The X.400 gateway was removed"


def here_document(command: str, text: str) -> str:
    return f"{command} <<'END'\n{text}END\n"


def route_domains(table: str, way_in: str, domains: Iterable[str], mail_domains: Iterable[str]) -> str:
    """Adds domains to a transport table or mailertable, and the subdomains of all that are ours.

    A new line takes the way in of our first line, or else `way_in`.
    """
    return rf"""# Each domain behind the gateway has two lines: DOMAIN, and .DOMAIN for its subdomains.
ours() {{ awk '$1 !~ /^#/ && $2 ~ /^x400(pipe)?:/ {{ print $'$1' }}' {table}; }}
way=$(ours 2 | head -n 1)
route() {{
    awk -v key="$1" 'tolower($1) == tolower(key) {{ found = 1 }} END {{ exit !found }}' {table} ||
        printf '%s\t%s\n' "$1" "${{way:-{way_in}}}" >>{table}
}}
[ -z "$(tail -c 1 {table})" ] || echo >>{table}
sed -i "s|error:.*{REMOVED}|${{way:-{way_in}}}|" {table}
for domain in {join(domains)}; do route "$domain"; done
for domain in $(ours 1 | grep -v '^[.*]\|@' | tr A-Z a-z); do
    case {quote(" ".join(mail_domains).lower() + " ")} in
    *".$domain "*) echo "The subdomains of $domain are not routed: one is in mail.domains" >&2 ;;
    *) route ".$domain" ;;
    esac
done
"""


def unroute_domains(table: str, queued: str, error: str | None, force: bool) -> str:
    """Takes our domains out of a table, and leaves their names in `$domains`.

    `queued` prints the recipients in the MTA's queue. With `error`, the domains stay and get that answer.
    """
    ours = rf"^[^#[:space:]]\+[[:space:]]\+\(x400:\|x400pipe:\|error:.*{REMOVED}\)"
    script = f"touch {table}\ndomains=$(grep '{ours}' {table} | awk '{{ print tolower($1) }}' | xargs)\n"
    if not force:
        script += rf"""
# Mail that waits for the gateway would {"bounce" if error else "go to the Internet"}.
recipients=$({queued})
waiting=0
for domain in $(printf '%s\n' "$recipients" | sed -n 's/>$//; s/.*@//p' | tr A-Z a-z); do
    for ours in $domains; do
        case "$domain" in "$ours" | *".${{ours#.}}") waiting=$((waiting + 1)) && break ;; esac
    done
done
[ $waiting = 0 ] || fail "Nothing was changed: the MTA's queue holds mail for $waiting X.400 recipient(s).
Let the gateway take it first, or give --force."
"""
    if error:
        edit = rf"s/[[:space:]].*/\t{error} {REMOVED}/"
        fate = "is now returned to its sender"
    else:
        edit, fate = "d", "is now routed like any other, which may be to the Internet"
    return rf"""{script}
sed -i -e '/{ours}/{edit}' \
    -e '/^# The \(domains behind the gateway\|right side is x400\|mailer is x400\)/d' {table}
[ -z "$domains" ] || echo "Mail for these domains {fate}: $domains" >&2
"""


def run_script(script: str) -> bool:
    return not subprocess.run(["sh", "-c", script], stdin=subprocess.DEVNULL).returncode


def output_of(*command: str, given: str = "") -> str | None:
    """What one of the MTA's tools prints. None if it is absent, or fails with a complaint."""
    environment = os.environ | {"PATH": f"{os.environ.get('PATH', os.defpath)}:/usr/sbin:/sbin"}
    try:
        done = subprocess.run(
            command, input=given, env=environment, capture_output=True, errors="replace", timeout=30
        )
    except OSError, subprocess.TimeoutExpired:
        return None
    return None if done.returncode and done.stderr else done.stdout
