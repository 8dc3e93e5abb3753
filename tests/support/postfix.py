"""Debian's Postfix, chrooted as it ships, on a Machine."""

import contextlib
import re
from shlex import quote

from tests.support.environment import wait_for
from tests.support.machine import HOST_NAME, unpacked

_INSTALL = """
getent group postdrop || groupadd --system postdrop
id postfix || useradd --system --user-group postfix
cp -r {etc}/. /etc/postfix
cp /usr/share/postfix/main.cf.debian /etc/postfix/main.cf
cp /usr/share/postfix/master.cf.dist /etc/postfix/master.cf
cp /usr/share/postfix/dynamicmaps.cf /etc/postfix
ln -sf /usr/share/postfix/makedefs.out /etc/postfix
chgrp postdrop /usr/sbin/postdrop /usr/sbin/postqueue
chmod g+s /usr/sbin/postdrop /usr/sbin/postqueue
mkdir /var/spool/postfix
install -d -o postfix /var/lib/postfix
touch -d -1min /etc/postfix/*.cf
postconf -e myhostname={host} myorigin=example.org mydestination= alias_maps= inet_protocols=ipv4 \
    mynetworks=127.0.0.1 maillog_file=/var/log/mail.log smtpd_peername_lookup=no \
    smtp_dns_support_level=disabled relay_domains=example.org 'relayhost=[127.0.0.1]:{smart_host}' \
    in_flow_delay=0
touch -d -1min /etc/postfix/*.cf  # or Postfix waits for them to cool down
postfix start
"""


class Postfix:
    """Listens on port 25, trusts 127.0.0.1 alone, and passes ordinary mail to the port `smart_host`."""

    name = "postfix"

    def __init__(self, machine, smart_host):
        self._machine = machine
        etc = quote(str(unpacked("etc/postfix/postfix-files").parent))
        machine.sh(_INSTALL.format(etc=etc, host=HOST_NAME, smart_host=smart_host))
        wait_for(lambda: machine.listens(25), "Postfix")

    @contextlib.contextmanager
    def reloading(self):
        """For commands that end with a reload. No client may stay connected to port 25 meanwhile.

        The master logs a reload before it acts, and its old daemons keep the old settings until they end.
        """
        machine = self._machine
        old = [machine.path(f"/proc/{pid}") for pid in wait_for(self._daemons, "Postfix's queue manager")]
        before = self.log().count("reload --")
        yield
        wait_for(lambda: self.log().count("reload --") > before, "Postfix's reload")
        wait_for(lambda: not any(process.exists() for process in old), "Postfix's old daemons to end")
        if "127.0.0.1:10400" in machine.path("/etc/postfix/master.cf").read_text():
            wait_for(lambda: machine.listens(10400), "Postfix's port for mail from X.400")

    def _daemons(self):
        """Those that take in mail, but for the gateway's port, where its connections keep them alive."""
        return self._machine.sh(
            "pgrep -x qmgr && pgrep -f '^(pickup|cleanup|smtpd -n smtp) ' || true"
        ).split()

    def reconfigure(self, script):
        """Runs a script that changes the configuration, and brings that into force."""
        with self.reloading():
            self._machine.sh(f"{script}\ntouch -d -1min /etc/postfix/*.cf; postfix reload")

    def _files(self, *queues):
        spool = self._machine.path("/var/spool/postfix")
        return [path for queue in queues for path in (spool / queue).rglob("*") if path.is_file()]

    def has_deferred(self):
        return bool(self._files("deferred"))

    def is_empty(self):
        return not self._files("maildrop", "incoming", "active", "deferred")

    def flush(self):
        self._machine.sh("postqueue -f")

    def route_to_x400(self, domain):
        self.reconfigure(f"sed -i '/^x400.example.org/{{p;s//{domain}/}}' /etc/postfix/x400_transport")

    def alias(self, name, target):
        self.reconfigure(f"postconf -e 'virtual_alias_maps = inline:{{{{{name} = {target}}}}}'")

    def has_delivered(self, queue_id):
        wait_for(lambda: re.search(f"{queue_id}: (removed|milter-)", self.log()), "Postfix's log")
        return f"{queue_id}: to=" in self.log()

    def log(self):
        return self._machine.path("/var/log/mail.log").read_text(errors="replace")
