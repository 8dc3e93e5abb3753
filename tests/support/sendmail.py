"""Debian's Sendmail on a Machine."""

import contextlib
import re

from tests.support.environment import program, wait_for
from tests.support.machine import unpacked

# Debian's own file, less its throttles, and with no DNS.
_MC = """\
include(`/usr/share/sendmail/cf/m4/cf.m4')dnl
OSTYPE(`debian')dnl
DOMAIN(`debian-mta')dnl
define(`confTO_IDENT', `0')dnl
define(`confQUEUE_LA', `1000')define(`confREFUSE_LA', `1000')dnl
define(`confHOST_STATUS_DIRECTORY', `')dnl
define(`confSERVICE_SWITCH_FILE', `/etc/mail/service.switch')dnl
define(`confDONT_PROBE_INTERFACES', `True')dnl
define(`confDELIVER_BY_MIN', `60')dnl
define(`ALIAS_FILE', `')dnl
define(`SMART_HOST', `relay:[127.0.0.1]')dnl
define(`RELAY_MAILER_ARGS', `TCP $h {smart_host}')dnl
FEATURE(`no_default_msa')dnl
FEATURE(`nocanonify')dnl
FEATURE(`virtusertable')dnl
VIRTUSER_DOMAIN(`alias.example.org')dnl
LOCAL_CONFIG
CPexample.org
divert(0)dnl
RELAY_DOMAIN(`example.org')dnl
DAEMON_OPTIONS(`Family=inet, Name=MTA-v4, Port=25, Addr=127.0.0.1')dnl
MAILER_DEFINITIONS
MAILER(`local')dnl
MAILER(`smtp')dnl
"""
_INSTALL = """
id smmta || useradd --system --user-group smmta
ln -sf /usr/libexec/sendmail/sendmail /usr/sbin/sendmail
mkdir -p -m 755 /var/lib/sendmail /run/sendmail/mta
mkdir -m 700 /var/spool/mqueue
cd /etc/mail
printf 'hosts files\\naliases files\\n' >service.switch
m4 sendmail.mc >sendmail.cf
makemap hash virtusertable </dev/null
/usr/sbin/sendmail -bd -X /var/log/traffic
"""


class Sendmail:
    """Listens on port 25, trusts 127.0.0.1 alone, and passes ordinary mail to the port `smart_host`."""

    name = "sendmail"

    def __init__(self, machine, smart_host):
        program("m4")
        unpacked("usr/libexec/sendmail/sendmail")
        self._machine = machine
        machine.path("/etc/mail/sendmail.mc").write_text(_MC.format(smart_host=smart_host))
        machine.sh(_INSTALL)
        wait_for(self._pid, "Sendmail")

    def _pid(self):
        try:
            return (
                self._machine.listens(25) and self._machine.path("/run/sendmail/mta/sendmail.pid").read_text()
            )
        except FileNotFoundError:
            return None

    @contextlib.contextmanager
    def reloading(self):
        """For commands that end with a reload."""
        before = wait_for(self._pid, "Sendmail")
        yield
        wait_for(lambda: self._pid() not in (None, False, "", before), "Sendmail's restart")

    def _control_files(self):
        for path in self._machine.path("/var/spool/mqueue").glob("qf*"):
            try:
                yield path.read_bytes()
            except FileNotFoundError:
                continue

    def has_deferred(self):
        return any(b"\nMDeferred" in control for control in self._control_files())

    def is_empty(self):
        return not list(self._control_files())

    def flush(self):
        self._machine.sh("sendmail -q")

    def route_to_x400(self, domain):
        self._machine.sh(
            f"cd /etc/mail; sed -i '/^x400.example.org/{{p;s//{domain}/}}' mailertable\n"
            "makemap hash mailertable <mailertable"
        )

    def alias(self, name, target):
        self._machine.sh(f"echo '{name} {target}' | makemap hash /etc/mail/virtusertable")

    def has_delivered(self, queue_id):
        sent = rf">>> .* with ESMTP id {queue_id}".encode()
        return bool(re.search(sent, self._machine.path("/var/log/traffic").read_bytes()))

    def log(self):
        """It logs only to syslog. What is stuck, and why, is in the queue."""
        return b"\n".join(self._control_files()).decode(errors="replace")
