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
for domain in {join(domains)}; do route "$domain"; done
for domain in $(ours 1 | grep -v '^[.*]\|@' | tr A-Z a-z); do
    case {quote(" ".join(mail_domains).lower() + " ")} in
    *".$domain "*) echo "The subdomains of $domain are not routed: one is in mail.domains" >&2 ;;
    *) route ".$domain" ;;
    esac
done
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
    except (OSError, subprocess.TimeoutExpired):
        return None
    return None if done.returncode and done.stderr else done.stdout
