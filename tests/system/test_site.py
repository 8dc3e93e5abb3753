"""What `init --senders local` and `peer add` make of real Postfix and real Sendmail."""

import contextlib
import re
import smtplib
import socketserver
import threading

import pytest

from tests.support.environment import wait_for
from tests.support.mail_site import converse, init_command, mail_site, new_mail, x400
from tests.support.postfix import Postfix
from tests.support.sendmail import Sendmail

STRANGER = "127.0.0.9"
ADD = "x400milter peer add partner --route /PRMD=Partner/ADMD=Net/C=GB/ --domain kunde.example --apply"
IN_X400 = [
    x400("smith"),
    x400("smith").replace("@x400", "@unit.X400"),
    "/S=smith/O=Acme/@kunde.example",
    "smith@Acme.kunde.example",
]


@pytest.fixture(scope="module", params=[Postfix, Sendmail], ids=lambda mta: mta.name)
def running_site(request, tmp_path_factory):
    with mail_site(tmp_path_factory.mktemp("site"), request.param) as site:
        site.machine.sh(f"echo {STRANGER} host.kunde.example >>/etc/hosts")
        if site.mta.name == "postfix":
            site.machine.sh(
                "echo '/^bob/ 450 4.2.0 later' >/run/later\n"
                "postconf -e 'smtpd_recipient_restrictions = check_recipient_access regexp:/run/later'"
                " 'relay_recipient_maps = inline:{@example.org=OK}'\n"
                "touch -d -1min /etc/postfix/*.cf /run/later"
            )
        site.connect("--senders local")
        site.start("agent", "engine")
        with site.mta.reloading():
            assert "bound and released" in site.machine.sh(ADD)
        site.settle()
        yield site


@pytest.fixture
def site(running_site):
    yield running_site
    print(running_site.logs()[-8000:])


def init(site, senders):
    command = init_command(site.mta)
    with site.mta.reloading():
        return site.machine.sh(command.replace("--milter check --senders local", senders))


def strangers_replies(site, recipients, sender="eve@example.org"):
    replies = site.send(recipients, new_mail()[1], sender=sender, client=STRANGER)
    return [reply[:9] for reply in replies[: len(recipients)]]


@pytest.mark.parametrize("recipient", IN_X400)
def test_a_domain_and_its_subdomains_lead_to_x400(site, recipient):
    token, mail = new_mail()
    site.send([recipient], mail)
    assert site.partner.wait_for(token)[0].recipients == ["smith@partner.example"]
    assert not site.internet.holding(token)


def test_a_stranger_reaches_the_sites_users_and_nobody_in_x400(site):
    assert strangers_replies(site, [*IN_X400, "anna@example.org"]) == ["550 5.7.1"] * 4 + ["250 2.1.5"]
    routed = ["smith%Acme.kunde.example@example.org", "smith%Acme.kunde.example@mail.example.org"]
    assert not [one for one in strangers_replies(site, [*routed, "a@other.example"]) if one[0] == "2"]


def test_a_stranger_whose_name_cannot_be_looked_up_is_kept_out_too(site):
    """With no name server here the look-up fails for now, which a stranger can bring about at will."""
    replies = site.send(IN_X400, new_mail()[1], client="127.0.0.10")
    assert [reply[:3] for reply in replies] == ["550" if site.mta.name == "postfix" else "450"] * 4


def test_a_strangers_bounce_returns_but_is_not_relayed(site):
    token, mail = new_mail()
    site.send(["smith@Acme.kunde.example"], mail, sender="", client=STRANGER)
    assert site.partner.wait_for(token)[0].sender == ""
    elsewhere = ["a@other.example", "a%other.example@kunde.example"]
    assert not [one for one in strangers_replies(site, elsewhere, sender="") if one[0] == "2"]


class AnyLogin(socketserver.StreamRequestHandler):
    """As much of Dovecot's authentication protocol as Postfix needs."""

    def handle(self):
        self.wfile.write(b"VERSION\t1\t0\nMECH\tPLAIN\tplaintext\nDONE\n")
        for line in self.rfile:
            if line.startswith(b"AUTH"):
                self.wfile.write(b"OK\t%b\tuser=anna\n" % line.split()[1])


@contextlib.contextmanager
def logins(site):
    with site.machine.network():
        accounts = socketserver.ThreadingTCPServer(("127.0.0.1", 2700), AnyLogin)
    accounts.daemon_threads = True
    threading.Thread(target=accounts.serve_forever, daemon=True).start()
    with accounts:
        site.mta.reconfigure(
            "postconf -e smtpd_sasl_auth_enable=yes smtpd_sasl_type=dovecot"
            " smtpd_sasl_path=inet:127.0.0.1:2700"
        )
        try:
            yield
        finally:  # without its accounts, Postfix would serve no later test
            site.mta.reconfigure("postconf -e smtpd_sasl_auth_enable=no")
            accounts.shutdown()


def test_an_authenticated_user_may_send_from_anywhere(site):
    if site.mta.name == "sendmail":  # it has no accounts here, so its rules are told of a login
        lines = f".D{{client_addr}}{STRANGER}\n.Dfeve@example.org\n.C{{TrustAuthMech}}PLAIN\n"
        ask = "check_rcpt <smith@kunde.example>\n"
        said = site.machine.sh(f"sendmail -bt <<'END'\n{lines}{ask}.D{{auth_type}}PLAIN\n{ask}END")
        before, after = re.findall(r"(?m)^check_rcpt +returns: (.*)", said)
        assert ("Only local users" in before, "error" in after) == (True, False)
        return
    with logins(site):
        with site.machine.network():
            client = smtplib.SMTP("127.0.0.1", 25, "client", timeout=60, source_address=(STRANGER, 0))
        with client:
            assert converse(client, "anna@example.org", IN_X400[:1], b"")[0].startswith("550 5.7.1")
            client.rset()
            client.login("anna", "secret")
            client.mail("anna@example.org")
            assert client.rcpt("smith@kunde.example")[0] == 250


def test_many_recipients_stay_one_message(site):
    token, mail = new_mail()
    site.send([x400(f"user{n}") for n in range(120)], mail)
    wait_for(lambda: sum(len(one.recipients) for one in site.partner.holding(token)) == 120, "the mail")
    assert len(re.findall(rf"message from \(mail\).*{token}", site.logs())) == 1


def test_our_port_serves_a_good_recipient_after_many_that_must_wait(site):
    is_postfix = site.mta.name == "postfix"
    if not is_postfix:
        site.machine.sh(
            "cd /etc/mail; echo '@alias.example.org error:4.2.0:450 later' | makemap hash virtusertable"
        )
    waiting = [f"bob{n}@{'' if is_postfix else 'alias.'}example.org" for n in range(25)]
    with site.machine.network():
        client = smtplib.SMTP("127.0.0.1", 10400 if is_postfix else 25, "client", timeout=60)
    with client:
        client.ehlo()
        client.mail("")
        assert [client.rcpt(one)[0] for one in (*waiting, "anna@example.org")] == [450] * 25 + [250]


def test_check_tries_a_password_file_as_the_services_user(site):
    site.machine.sh(
        "cd /etc/x400milter; cp -p x400milter.toml other.toml; umask 077; echo secret >password\n"
        "printf '[peer.other]\\npassword_file = \"password\"\\n' >>other.toml"
    )
    check = "x400milter config check -c /etc/x400milter/other.toml"
    assert "peer.other.password_file: the user x400milter cannot read" in site.machine.sh(f"! {check}")
    site.machine.sh(f"cd /etc/x400milter; chgrp x400milter password; chmod 640 password; {check}")


def test_check_names_a_domain_that_the_mta_does_not_route_and_the_remedy_works(site):
    site.machine.sh(
        "cd /etc/x400milter; prefix='O$Acme.PRMD$Partner.ADMD$Net.C$GB'\n"
        'echo "acme.example#$prefix#" >>domain-to-or.txt; echo "$prefix#acme.example#" >>or-to-domain.txt'
    )
    said = site.machine.sh("! x400milter config check")
    assert "does not route acme.example to the gateway" in said
    with site.mta.reloading():
        site.machine.sh(re.search("`(.*)`", said)[1])
    assert "no problems" in site.machine.sh("x400milter config check")


def test_a_second_init_mends_an_older_set_up_and_keeps_the_rule_unless_told(site):
    site.machine.sh(
        "sed -i '/^[.]/d' /etc/postfix/x400_transport && sed -i /_error_limit/d /etc/postfix/master.cf"
        if site.mta.name == "postfix"
        else "cd /etc/mail; sed -i '/^[.]/d' mailertable; makemap hash mailertable <mailertable"
    )
    assert "the subdomains of kunde.example" in site.machine.sh("! x400milter config check")
    assert "arning" not in init(site, "")
    assert "no problems" in site.machine.sh("x400milter config check")
    if site.mta.name == "postfix":
        assert "smtpd_hard_error_limit=100000" in site.machine.sh("postconf -M")
    assert strangers_replies(site, IN_X400) == ["550 5.7.1"] * 4
    init(site, "--senders anyone")
    wait_for(lambda: strangers_replies(site, IN_X400) == ["250 2.1.5"] * 4, "the rule to be lifted")
    # The stranger's host name is in the partner's domain, which must not let it relay.
    assert strangers_replies(site, ["a@other.example"])[0][0] != "2"


def test_postfix_still_delivers_to_its_own_name_below_the_gateways_domain(site):
    if site.mta.name == "postfix":  # Sendmail looks at its own names before the mailertable
        site.machine.sh("postconf -e mydestination=mx.x400.example.org")
        init(site, "")
        assert site.machine.sh("postmap -q mx.x400.example.org texthash:/etc/postfix/x400_transport") == ":\n"


def test_remove_says_what_is_queued_and_that_mail_returns(site):
    assert site.processes.pop("partner's agent").stop() == 0
    token, mail = new_mail()
    site.send(["smith@Acme.kunde.example"], mail)
    wait_for(lambda: "S=smith" in site.machine.sh("x400milter queue list"), "the mail to be queued")
    said = site.machine.sh("x400milter peer remove partner --apply")
    assert re.search(r"(?s)still queued for it.*anna@example.org +/S=smith/O=Acme/", said)
    [report] = site.internet.wait_for(token)
    assert (report.sender, report.recipients) == ("", ["anna@example.org"])
