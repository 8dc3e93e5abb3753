"""The commands that connect Postfix to the gateway, made from the files in postfix/."""

import re
from collections.abc import Iterable
from pathlib import Path
from shlex import join, quote

from x400milter.cli.setup.plan import SOCKET_DIRS, TEMPLATES, USER, Plan
from x400milter.cli.setup.shell import here_document, output_of, route_domains, unroute_domains
from x400milter.runtime.paths import exists

MAIN_FILE = "/etc/postfix/main.cf"
TABLE = "/etc/postfix/x400_transport"
LOCAL_SENDERS_LINE = r"(?m)^x400_senders = \S"

_LMTP = "x400:unix:x400milter/lmtp.sock"
_RELAY_PORT = "127.0.0.1:10400/inet"
RELOAD = """\
if postfix status 2>/dev/null; then postfix reload; else echo "Postfix is not running: start it" >&2; fi
"""
_LISTS = {"relay_domains", "transport_maps", "smtpd_milters", "smtpd_restriction_classes"}
_AFTER_ROUTING = r"""
# The table would override mydestination. A colon leaves such a name's delivery as it is.
for name in $(postconf -xh mydestination | tr ',A-Z' ' a-z'); do
    for below in $(ours 1 | grep '^[.]'); do
        case "$name" in *"$below") (way=: && route "$name") ;; esac
    done
done

# O/R addresses cannot be listed, so a site that lists its relay recipients admits our domains by patterns.
listed=$(postconf -h relay_recipient_maps)
if [ -n "$listed" ]; then
    ours 1 | sed '/^[*]\|@/d; s/^\./+/; s/\./\\./g; s/^+/.+\\./; s|.*|/@&$/ OK|' >x400_addresses
    case "$listed" in
    *x400_addresses*) ;;
    *) postconf -e "relay_recipient_maps = $listed, regexp:/etc/postfix/x400_addresses" ;;
    esac
fi
"""
# The second is from release 0.1.0.
_RECIPIENT_TABLES = "regexp:/etc/postfix/x400_addresses texthash:/etc/postfix/x400_recipients"
_SITE_MAY_CHANGE = {"x400_destination_recipient_limit"}


def _postconf_arguments(fragment: str) -> str:
    """A fragment of main.cf, as lines that add to the arguments of one `postconf -e`."""

    def argument(found: re.Match[str]) -> str:
        name, value = found[1], quote(found[2])
        if name in _LISTS:
            return f'set -- "$@" "$(with {name} {value})"'
        if name == "smtpd_relay_restrictions":
            return f'set -- "$@" "$(with {name} {value} first)"'
        unless_set = f'[ -n "$(postconf -n {name})" ] || ' if name in _SITE_MAY_CHANGE else ""
        return f'{unless_set}set -- "$@" {quote(found[0])}'

    return re.sub(r"(?m)^(\w+) = (.*)", argument, re.sub(r"\n +", " ", fragment))


def _append_services(first: str, fragment: str) -> str:
    return here_document(f"grep -q '^{first} ' master.cf || cat >>master.cf", f"\n{fragment}")


def _error_limits(master: str) -> str:
    """For a master.cf from a release that did not set them."""
    options = [f"{_RELAY_PORT}/{option}" for option in re.findall(r"-o (\w+_error_limit=\d+)", master)]
    return f"""\
if postconf -M {_RELAY_PORT} 2>/dev/null | grep -qv smtpd_hard_error_limit; then
    postconf -P {join(options)}
fi
"""


def connect(plan: Plan) -> str:
    transport, way_in = plan.shipped("x400_transport"), _LMTP
    master = plan.shipped("master.cf")
    services = _append_services("x400", master) + _error_limits(master)
    settings = _postconf_arguments(plan.shipped("main.cf"))
    if plan.transport == "pipe":
        way_in = "x400pipe:"
        transport = re.sub(r"(?m)^([^#\s]+ +).*", rf"\1{way_in}", transport)
        services += _append_services("x400pipe", plan.shipped("master.cf.pipe"))
        settings += _postconf_arguments(plan.shipped("main.cf.pipe"))
    if plan.milter:
        settings += _postconf_arguments(plan.shipped("main.cf.milter"))
    if plan.senders == "local":
        settings += _postconf_arguments(plan.shipped("main.cf.senders"))
    elif plan.senders == "anyone":
        settings += """if grep -q '^x400_senders' main.cf; then set -- "$@" 'x400_senders ='; fi\n"""
    transport = re.sub(r"(?m)^\..*\n", "", transport)  # `route_domains` decides about subdomains
    return f"""\
# The sockets lie inside Postfix's chroot. The directory's group lets Postfix in.
install -d -o {USER} -g postfix -m 2750 {SOCKET_DIRS["postfix"]}
cd /etc/postfix

{here_document("[ -e x400_transport ] || cat >x400_transport", transport)}
{route_domains("x400_transport", way_in, [plan.domain], plan.mail_domains)}
{services}
# Prints the setting $1 with $2 at the end of its list, or with a third argument at its start.
with() {{
    now=$(postconf -h "$1")
    case "$3:$now" in
    *"$2"*) echo "$1 = $now" ;;
    first:*) echo "$1 = $2${{now:+, $now}}" ;;
    *) echo "$1 = ${{now:+$now, }}$2" ;;
    esac
}}
set --
{settings}
{_AFTER_ROUTING}
postconf -e "$@"
{RELOAD}"""


def route(domains: Iterable[str], mail_domains: Iterable[str]) -> str:
    return f"""\
[ -e {TABLE} ] || fail "{TABLE} is missing: run x400milter init first"
cd /etc/postfix
{route_domains("x400_transport", _LMTP, domains, mail_domains)}\
{_AFTER_ROUTING}
{RELOAD}"""


def is_connected() -> bool:
    return exists(Path(TABLE))


def disconnect(bounce: bool, force: bool) -> str:
    """Undoes `connect` and `route` of this release and of earlier ones."""
    fragments = "".join(path.read_text() for path in sorted((TEMPLATES / "postfix").glob("main.cf*")))
    settings = re.findall(r"(?m)^(\w+) = (.*)", fragments)
    own = [name for name, _ in settings if name.startswith("x400")]
    added = [(name, quote(value)) for name, value in settings if name not in own]
    added.append(("relay_recipient_maps", _RECIPIENT_TABLES))
    table = "".join(f"    without {name} {value}\n" for name, value in added if value.endswith(TABLE))
    others = "".join(f"without {name} {value}\n" for name, value in added if not value.endswith(TABLE))
    queued = """listed=$(postqueue -p) || fail "Postfix's queue cannot be read; give --force to go on"
    printf '%s\\n' "$listed" | sed -n '/^ .*@[^ )]*$/p'"""
    return rf"""cd /etc/postfix
{unroute_domains("x400_transport", queued, "error:5.1.2" if bounce else None, force)}
# Notes the list $1 without the other arguments. A setting that is left with its default goes.
changed= gone={quote(" ".join(own))}
without() {{
    name=$1 was=$(postconf -h "$1")
    now=$was
    shift
    for value; do
        case "$now" in *"$value"*) ;; *) continue ;; esac
        before=$(printf %s "${{now%%"$value"*}}" | sed 's/[, ]*$//')
        now=$(printf %s "$before${{now#*"$value"}}" | sed 's/^[, ]*//')
    done
    if [ "$now" = "$was" ]; then :
    elif [ "$now" = "$(postconf -dh "$name")" ]; then gone="$gone $name"
    else changed="$changed$name = $now
"
    fi
}}
{others}\
# The table stays while it routes anything.
if ! grep -qv '^#\|^[[:space:]]*$\|[[:space:]]:$' x400_transport; then
{table}\
fi
printf %s "$changed" | xargs -r -d '\n' postconf -e
postconf -X $gone
postconf -MX x400/unix x400pipe/unix x400cleanup/unix {_RELAY_PORT}
sed -i -z 's/\n\?\n# \(x400milter:\|Each refused recipient counts\)[^\n]*//g' master.cf
for file in x400_transport x400_addresses x400_recipients; do
    grep -q "^[^#]*/$file" main.cf master.cf || rm -f $file
done
{RELOAD}"""


def routes(keys: list[str]) -> dict[str, str] | None:
    """What `transport_maps` has for these keys, with `default_transport` for "*". None if unknown."""
    settings = output_of("postconf", "-xh", "transport_maps", "default_transport")
    if not settings:
        return None
    maps, _, default = settings.partition("\n")
    tables = re.findall(r"\w+:\{.*?\}+|[^\s,]+", maps)
    found = output_of("postmap", "-q", "-", *tables, given="\n".join(keys) + "\n") if tables else ""
    if found is None:
        return None
    return {"*": default.strip()} | dict(re.findall(r"(?m)^(\S+)\t(.*)", found))
