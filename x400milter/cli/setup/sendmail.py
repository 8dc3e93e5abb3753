"""The commands that connect Sendmail to the gateway, made from the files in sendmail/."""

import re
from collections.abc import Iterable
from pathlib import Path
from shlex import join, quote

from x400milter.cli.setup.plan import SOCKET_DIRS, TEMPLATES, USER, Plan
from x400milter.cli.setup.shell import REMOVED, here_document, output_of, route_domains, unroute_domains
from x400milter.runtime.paths import exists

MAIN_FILE = "/etc/mail/sendmail.mc"
TABLE = "/etc/mail/mailertable"
LOCAL_SENDERS_LINE = r"(?m)^FEATURE\(`x400senders'"

_FILES = quote(str(TEMPLATES / "sendmail"))
_PREPARE = rf"""install -m 0644 {_FILES}/feature/*.m4 /usr/share/sendmail/cf/feature/
install -m 0644 {_FILES}/mailer/x400.m4 /usr/share/sendmail/cf/mailer/
cd /etc/mail
touch mailertable

# Features go before the first MAILER line, and our mailers after the last.
feature() {{ sed -i "0,/^MAILER/s||$1dnl\\n&|" sendmail.mc; }}
"""
RELOAD = r"""
# A running Sendmail reads its configuration again on SIGHUP.
pid_file=$(sed -n 's/^O PidFile=//p' sendmail.cf)
kill -HUP "$(head -n 1 "${pid_file:-/var/run/sendmail.pid}" 2>/dev/null)" 2>/dev/null ||
    echo "Sendmail is not running: start it" >&2
"""
_REBUILD = """\
makemap hash mailertable <mailertable
m4 sendmail.mc >sendmail.cf.new
mv sendmail.cf.new sendmail.cf
"""
_AFTER_ROUTING = rf"""
ours 1 | sed 's/^\.//' | sort -u >x400_domains
{_REBUILD}{RELOAD}"""
_SENDERS = {
    "local": """grep -q '^FEATURE(.x400senders' sendmail.mc || feature "FEATURE(\\`x400senders')"\n""",
    "anyone": "sed -i '/^FEATURE(.x400senders/d' sendmail.mc\n",
    None: "",
}


def connect(plan: Plan) -> str:
    sockets = SOCKET_DIRS["sendmail"]
    milter = f", `{sockets}/milter.sock'" if plan.milter else ""
    lines = f"FEATURE(`x400milter', `{plan.domain}'{milter})dnl\n"
    way_in = "x400:[localhost]"
    if plan.transport == "pipe":
        way_in = "x400pipe:[localhost]"
        lines += f"define(`X400_PIPE_PATH', ``{plan.program}'')dnl\n"
        lines += f"define(`X400_PIPE_CONFIG', ``{plan.config_path}'')dnl\n"
    return rf"""# Sendmail refuses a socket whose directory a group or the world can write to.
install -d -o {USER} -g {USER} -m 2750 {sockets}

{_PREPARE}
{here_document("cat >x400milter.mc", lines)}
grep -q '^FEATURE(.\?mailertable' sendmail.mc || feature "FEATURE(\`mailertable')"
grep -q x400milter.mc sendmail.mc || feature "include(\`/etc/mail/x400milter.mc')"
{_SENDERS[plan.senders]}
grep -q '^MAILER(.x400' sendmail.mc || printf '\n%s\n' "MAILER(\`x400')dnl" >>sendmail.mc

{route_domains("mailertable", way_in, [plan.domain], plan.mail_domains)}{_AFTER_ROUTING}"""


def route(domains: Iterable[str], mail_domains: Iterable[str]) -> str:
    domains = list(domains)
    return rf"""grep -qs '^MAILER(.x400' {MAIN_FILE} || fail "Run x400milter init first"
{_PREPARE}
# Not RELAY_DOMAIN, which would also let the hosts of that domain relay through us.
grep -q '^FEATURE(.\?access_db' sendmail.mc || feature "FEATURE(\`access_db')"
touch access
[ -z "$(tail -c 1 access)" ] || echo >>access
for domain in {join(domains)}; do
    grep -qi "^To:$domain[[:space:]]" access || printf 'To:%s\tRELAY\n' "$domain" >>access
done
makemap hash access <access

{route_domains("mailertable", "x400:[localhost]", domains, mail_domains)}{_AFTER_ROUTING}"""


def is_connected() -> bool:
    table = Path(TABLE)
    return exists(Path("/etc/mail/x400milter.mc")) or (
        exists(table) and REMOVED.encode() in table.read_bytes()
    )


def disconnect(bounce: bool, force: bool) -> str:
    """Undoes `connect` and `route` of this release and of earlier ones.

    The features mailertable and access_db stay, since the site may have had them before.
    """
    # `mailq` would cut long addresses short.
    queued = r"""folder=$(sed -n 's/^O QueueDirectory=//p' sendmail.cf)
    grep -rhs --include='[qh]f*' '^R' ${folder:-/var/spool/mqueue} /var/spool/mqueue-client || true"""
    return rf"""cd /etc/mail
{unroute_domains("mailertable", queued, "error:5.1.2:550" if bounce else None, force)}
if [ -e access ]; then
    for domain in $domains; do sed -i "/^To:$domain\tRELAY$/Id" access; done
    makemap hash access <access
fi
sed -i '/^include(.\/etc\/mail\/x400milter.mc/d; /^FEATURE(.x400senders/d' sendmail.mc
sed -i -z 's/\n\?\nMAILER(.x400.)[^\n]*//' sendmail.mc
{_REBUILD}\
rm -f x400milter.mc x400_domains
grep -q '^[A-Z]*(.x400' sendmail.mc ||
    (cd /usr/share/sendmail/cf && rm -f feature/x400milter.m4 feature/x400senders.m4 mailer/x400.m4)
{RELOAD}"""


def routes(keys: list[str]) -> dict[str, str] | None:
    """What the mailertable has for these keys, with its "." as "*". None if unknown."""
    try:
        # The database is what counts, but not every user may read it.
        table = output_of("makemap", "-u", "hash", TABLE) or Path(TABLE).read_text(errors="replace")
    except OSError:
        return None
    found = {
        "*" if key == "." else key: way for key, way in re.findall(r"(?m)^(\S+)[ \t]+(\S+)", table.lower())
    }
    return {key: found[key] for key in keys if key in found}
