"""A site as the manual sets it up, with a real MTA, and a partner's gateway at the far end of P1.

client -> MTA -> gateway -> P1 -> partner's gateway -> `partner` sink
           `-> `internet` sink
"""

import contextlib
import re
import smtplib
import uuid

from tests.support.environment import ROOT, wait_for
from tests.support.machine import Machine
from tests.support.smtp_sink import SmtpSink

SENDER = "anna@example.org"
UNROUTABLE = "/S=nobody/O=Nowhere/ADMD=Void/C=FR/@x400.example.org"

_INTERNET_PORT = 2600
_PARTNER_LMTP_PORT = 2424
_PARTNER = """\
[gateway]
domain = "gw.partner.example"
or_address = "/O=Gateway/PRMD=Partner/ADMD=Net/C=GB/"
mta_name = "partner"
[mapping]
domain_to_or = "domain-to-or.txt"
or_to_domain = "or-to-domain.txt"
[mail]
lmtp = "127.0.0.1:2424"
relay = "127.0.0.1:2601"
domains = ["partner.example"]
workers = 1
[p1]
listen = "127.0.0.1:10102"
[peer.site]
address = "127.0.0.1:{site_port}"
mta_name = "x400"
password = "what we present"
our_password = "what it presents"
routes = ["/PRMD=Example/ADMD= /C=GB/"]
"""
# An unprivileged process cannot have port 102.
_PEER = """
[p1]
listen = "127.0.0.1:10101"
[peer.partner]
address = "127.0.0.1:10102"
password = "what it presents"
our_password = "what we present"
routes = ["/PRMD=Partner/ADMD=Net/C=GB/"]
"""


def x400(surname):
    """How the site writes to surname@partner.example."""
    return f"/S={surname}/O=Acme/PRMD=Partner/ADMD=Net/C=GB/@x400.example.org"


def from_partner(address):
    """How the partner writes to one of the site's mail addresses."""
    return f'"/RFC-822={address.replace("@", "(a)")}/O=Gateway/PRMD=Example/ADMD= /C=GB/"@gw.partner.example'


def new_mail(header=b"", body=b"Hello.\r\n"):
    """A token that no other mail has, and a mail with it in the Subject and the Message-ID."""
    token = uuid.uuid4().hex[:12]
    return token, (
        f"From: Anna <{SENDER}>\r\nTo: Someone <someone@example.org>\r\nSubject: {token}\r\n"
        f"Date: Mon, 02 Mar 2026 10:00:00 +0000\r\nMessage-ID: <{token}@example.org>\r\n"
    ).encode() + header + b"\r\n" + body


def manual_commands(page, heading, language="sh"):
    """The code blocks of one section of a page in docs/."""
    section = re.search(
        rf"(?ms)^## {re.escape(heading)}\n(.*?)(?=^## |\Z)", (ROOT / "docs" / page).read_text()
    )
    return "".join(re.findall(rf"(?ms)^```{language}\n(.*?)^```", section[1]))


def init_command(mta):
    """The manual's `init` for this MTA."""
    return manual_commands("sendmail.md" if mta.name == "sendmail" else "getting-started.md", "Connect")


def converse(client, sender, recipients, content, mail_options="", rcpt_options=""):
    """The replies to RCPT, then the one to the data. smtplib's own methods would rewrite the addresses."""
    client.ehlo("client.example.org")
    assert client.docmd(f"MAIL FROM:<{sender}> {mail_options}".strip())[0] == 250
    replies = [client.docmd(f"RCPT TO:<{one}> {rcpt_options}".strip()) for one in recipients]
    if any(code == 250 for code, _ in replies):
        replies.append(client.data(content))
    return [f"{code} {text.decode()}" for code, text in replies]


class MailSite:
    def __init__(self, machine, mta, internet, partner):
        self.machine = machine
        self.mta = mta
        self.internet = internet
        self.partner = partner
        self.processes = {}

    def connect(self, options):
        """Follow the manual's `init`, with these options in place of its own, and add the partner by hand."""
        init = init_command(self.mta)
        with self.mta.reloading():
            self.machine.sh(init.replace("--milter check --senders local", options))
        self.configure(_PEER)

    def configure(self, more):
        file = self.machine.path("/etc/x400milter/x400milter.toml")
        file.write_text(file.read_text() + more)
        self.sockets = re.findall(r'(?m)^(?:lmtp|milter) = "unix:(.*)"', file.read_text())

    def start_partner(self, more_config, site_port):
        folder = self.machine.path("/run/partner")
        folder.mkdir()
        (folder / "x400milter.toml").write_text(_PARTNER.format(site_port=site_port) + more_config)
        (folder / "domain-to-or.txt").write_text("partner.example#O$Acme.PRMD$Partner.ADMD$Net.C$GB#\n")
        (folder / "or-to-domain.txt").write_text("O$Acme.PRMD$Partner.ADMD$Net.C$GB#partner.example#\n")
        for role in ("agent", "engine"):
            process = self.machine.start("x400milter", role, "-c", "/run/partner/x400milter.toml")
            self.processes[f"partner's {role}"] = process

    def start(self, *roles):
        for role in roles:
            self.processes[role] = self.machine.start("x400milter", role, user="x400milter")
        wait_for(self._is_up, "the gateways to listen")

    def _is_up(self):
        assert all(process.is_running() for process in self.processes.values()), self.logs()
        return all(map(self.machine.listens, (*self.sockets, 10101, 10102, _PARTNER_LMTP_PORT)))

    @contextlib.contextmanager
    def stopped(self, role):
        assert self.processes[role].stop() == 0
        try:
            yield
        finally:
            self.start(role)

    def send(self, recipients, content, sender=SENDER, client="127.0.0.1", **options):
        with self.machine.network():
            smtp = smtplib.SMTP("127.0.0.1", 25, "client", timeout=60, source_address=(client, 0))
        with smtp:
            return converse(smtp, sender, recipients, content, **options)

    def send_from_partner(self, recipient, content, **options):
        """To a mail address of the site, or to an O/R address."""
        to = from_partner(recipient) if "@" in recipient else f'"{recipient}"@gw.partner.example'
        with self.machine.network():
            lmtp = smtplib.LMTP("127.0.0.1", _PARTNER_LMTP_PORT, "client", timeout=60)
        with lmtp:
            return converse(lmtp, "smith@partner.example", [to], content, **options)

    def settle(self):
        """Wait until a second copy of anything sent so far would have arrived: a bounce goes all the way."""
        wait_for(self.mta.is_empty, "the MTA's queue to empty")
        token, mail = new_mail()
        wait_for(lambda: self.send([x400("unknown")], mail)[0].startswith("250"), "the gateway to take mail")
        self.internet.wait_for(token)
        wait_for(self.mta.is_empty, "the MTA's queue to empty")

    def logs(self):
        return self.mta.log() + (self.machine.folder / "processes.log").read_text(errors="replace")


@contextlib.contextmanager
def mail_site(folder, mta_class, partner_config="", site_port=10101):
    """The MTA runs, with no gateway yet. Either sink refuses the mailbox `unknown`."""
    unknown = {"^RCPT TO:<unknown@": "550 5.1.1 no such mailbox"}
    with Machine(folder) as machine, contextlib.ExitStack() as sinks:
        with machine.network():
            internet = sinks.enter_context(SmtpSink(_INTERNET_PORT, replies=unknown))
            # Without DSN, so that the partner's gateway itself reports success.
            partner = sinks.enter_context(SmtpSink(2601, ("8BITMIME", "ENHANCEDSTATUSCODES"), unknown))
        site = MailSite(machine, mta_class(machine, _INTERNET_PORT), internet, partner)
        site.start_partner(partner_config, site_port)
        yield site
