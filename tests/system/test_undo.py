"""`init --undo` on the real MTAs, after today's `init` and after that of release 0.1.0."""

import smtplib
from shlex import quote

import pytest

from tests.support.environment import ROOT, wait_for
from tests.support.machine import Machine
from tests.support.mail_site import SENDER, converse, new_mail, x400
from tests.support.postfix import Postfix
from tests.support.sendmail import Sendmail
from tests.support.smtp_sink import SmtpSink

INIT = """x400milter init --mta {} --domain x400.example.org --mail-domain example.org --apply \
    --or-address "/O=Gateway/PRMD=Example/ADMD= /C=GB/" --milter check --senders local """
# What a site has of its own, in the settings and tables that `init` adds to.
OWN = {
    "postfix": "postconf -e relay_recipient_maps=static:all 'transport_maps=inline:{own.example=smtp:}'",
    "sendmail": """cd /etc/mail
        sed -i "/^FEATURE(.nocanonify/a FEATURE(\\`mailertable')dnl\\nFEATURE(\\`access_db')dnl" sendmail.mc
        printf 'own.example\\tsmtp:[127.0.0.1]\\n' >mailertable; printf 'To:own.example\\tRELAY\\n' >access
        makemap hash access <access; makemap hash mailertable <mailertable; m4 sendmail.mc >sendmail.cf""",
}
STATE = {
    "postfix": "cd /etc/postfix; ls; postconf -n; postconf -M; grep '^#' master.cf",
    "sendmail": "cd /etc/mail; ls . /usr/share/sendmail/cf/*/; cat sendmail.mc mailertable access"
    "; grep -v '^#' sendmail.cf; makemap -u hash mailertable; makemap -u hash access",
}


@pytest.mark.parametrize("mta_class", [Postfix, Sendmail])
def test_the_mta_is_as_it_was_and_no_mail_goes_astray(tmp_path, mta_class):
    name = mta_class.name
    with Machine(tmp_path) as machine, machine.network(), SmtpSink(2600) as internet:
        mta = mta_class(machine, 2600)

        def send(recipient):
            token, mail = new_mail()
            with smtplib.SMTP("127.0.0.1", 25, "client", timeout=60) as client:
                return token, converse(client, SENDER, [recipient], mail)[-1]

        def reloading(script):
            with mta.reloading():
                return machine.sh(script)

        machine.sh(OWN[name])
        before = machine.sh(STATE[name])
        assert "nothing to undo" in machine.sh("x400milter init --undo --apply")

        machine.sh("useradd --system --user-group x400milter || true")
        released = (ROOT / f"tests/released/init-{name}.sh").read_text()
        reloading(f"CHECKOUT={quote(str(ROOT))}\n{released}")
        assert machine.sh(STATE[name]) != before
        assert "to the Internet: x400.example.org" in reloading("x400milter init --undo --apply")
        assert machine.sh(STATE[name]) == before

        reloading(INIT.format(name))
        reloading("x400milter config route acme.example --apply")
        connected = machine.sh(STATE[name])
        waiting, _ = send(x400("Smith"))
        wait_for(mta.has_deferred, "the MTA to defer the mail")
        assert "holds mail for 1 X.400" in machine.sh("! x400milter init --undo --apply")
        assert machine.sh(STATE[name]) == connected

        reloading("x400milter init --undo --bounce --force --apply")
        wait_for(lambda: not machine.listens(10400), "the reload")
        for recipient in (x400("Smith"), "smith@unit.acme.example"):
            assert "gateway was removed" in send(recipient)[1]
        internet.wait_for(send("someone@example.org")[0])
        mta.flush()
        assert [mail.recipients for mail in internet.wait_for(waiting)] == [[SENDER]]

        reloading(INIT.format(name))
        assert "was removed" not in machine.sh("cat /etc/postfix/x400_transport /etc/mail/mailertable || :")
        reloading("x400milter init --undo --apply")
        assert machine.sh(STATE[name]) == before
        internet.wait_for(send("someone@example.org")[0])
