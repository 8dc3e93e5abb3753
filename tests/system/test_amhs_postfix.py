"""The set-up of docs/aviation.md, on real Postfix."""

import smtplib

from tests.support import amhs, mail_site
from tests.support.amhs import DUTY, HONG_KONG, PLAN
from tests.support.postfix import Postfix
from tests.support.x435 import mdn

MAILBOX = "ops@example.org"


def section(folder, local):
    """`local` is the only AFTN address of this gateway, and may send SS."""
    return f"""
[amhs]
domain = "aftn.example"
register = "{folder}/register.csv"
caas = "{folder}/caas.csv"
local = ["{local[:8]}"]
ss_senders = ["{local}"]
"""


def write_tables(folder):
    for table, text in amhs.TABLES.items():
        (folder / f"{table}.csv").write_text(text)


def test_an_alias_delivers_an_ss_message_and_its_mailbox_acknowledges_it(tmp_path, monkeypatch):
    for name in ("_PARTNER", "_PEER"):
        text = getattr(mail_site, name).replace("routes = [", 'routes = ["/ADMD=ICAO/C=XX/", ')
        monkeypatch.setattr(mail_site, name, text)
    write_tables(tmp_path)
    partner = '[peer.site.profile]\naudience = "amhs"\n' + section(tmp_path, HONG_KONG)
    (tmp_path / "site").mkdir()
    with mail_site.mail_site(tmp_path / "site", Postfix, partner) as site:
        site.mta.alias(DUTY, MAILBOX)
        site.connect("--milter check --senders local")
        write_tables(site.machine.path("/etc/x400milter"))
        site.configure('[peer.partner.profile]\naudience = "amhs"\n' + section("/etc/x400milter", DUTY))
        with site.mta.reloading():
            site.machine.sh("x400milter config route aftn.example --apply")
        site.start("agent", "engine")

        assert site.send([HONG_KONG.lower()], b"\r\n" + PLAN, sender=DUTY)[-1].startswith("250")
        assert [one.recipients for one in site.partner.wait_for("FPL-BAW123")] == [[HONG_KONG]]

        with site.machine.network():
            lmtp = smtplib.LMTP("127.0.0.1", 2424, "client", timeout=60)
        with lmtp:
            mail = b"Message-ID: <distress@partner.example>\r\nX-ATS-Priority: SS\r\n\r\nMAYDAY\r\n"
            assert mail_site.converse(lmtp, HONG_KONG, [DUTY], mail)[-1].startswith("250")
        (distress,) = site.internet.wait_for("MAYDAY")
        assert (distress.recipients, distress.message["X-ATS-Priority"]) == ([MAILBOX], "SS")

        receipt = mdn(distress.message["Message-ID"].strip(), "displayed", author=DUTY)
        assert site.send([HONG_KONG], receipt, sender="")[-1].startswith("250")
        (acknowledgement,) = site.partner.wait_for("distress@partner.example")
        assert acknowledgement.message.get_payload(1).get_payload(0)["Final-Recipient"].endswith(DUTY)
        assert site.send([DUTY], b"\r\nLOCAL\r\n", sender=MAILBOX)[0].startswith("550 5.4.6")
