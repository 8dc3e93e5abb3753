"""RFC 2163, against nsd."""

import asyncio
import random
import socket
import threading

import dns.message
import dns.rcode
import pytest
from click.testing import CliRunner

from tests.support.agent import core, message, queued
from tests.support.environment import need_root, until
from tests.support.gateway import Gateway, prefix
from tests.support.nsd import Nsd
from x400milter.agent.queue.model import MAIL, UNROUTED
from x400milter.base.errors import Unavailable
from x400milter.cli.root import root
from x400milter.directory.mapping import px
from x400milter.directory.mapping.open import open_mapper
from x400milter.x400.address.model import ORAddress
from x400milter.x400.p1.apdu import encode_apdu

# Section 4.3: the tables, and the data of the record for each line.
EXAMPLES = {
    "or_to_domain": {
        "ADMD$acme.C$it#it#": "*.ADMD-acme.X42D.it. IN PX 50 it. ADMD-acme.C-it.",
        "PRMD$accred.ADMD$tx400.C$it#accred.it#": "*.PRMD-accred.ADMD-tx400.X42D.it. IN PX 50 accred.it. "
        "PRMD-accred.ADMD-tx400.C-it.",
        "O$u-newcity.PRMD$x4net.ADMD$ .C$it#cs.ncty.it#": "*.O-u-h-newcity.PRMD-x4net.ADMDb.X42D.it. "
        "IN PX 50 cs.ncty.it. O-u-h-newcity.PRMD-x4net.ADMDb.C-it.",
    },
    "domain_to_or": {
        "nrc.it#PRMD$nrc.ADMD$acme.C$it#": "*.nrc.it. IN PX 50 nrc.it. PRMD-nrc.ADMD-acme.C-it.",
        "ninp.it#O$@.PRMD$ninp.ADMD$acme.C$it#": "*.ninp.it. IN PX 50 ninp.it. O.PRMD-ninp.ADMD-acme.C-it.",
        "bd.it#PRMD$uk\\.bd.ADMD$ .C$it#": "*.bd.it. IN PX 50 bd.it. PRMD-uk-d-bd.ADMDb.C-it.",
    },
    "or_to_gateway": {
        "ADMD$XKW-Mail.C$it#XKW-gateway.it#": "*.ADMD-XKW-h-Mail.X42D.it. IN PX 50 XKW-gateway.it. "
        "ADMD-XKW-h-Mail.C-it.G.",
        "PRMD$Super Inc.ADMD$ .C$it#GlobalGw.it#": "*.PRMD-Super-b-Inc.ADMDb.X42D.it. IN PX 50 GlobalGw.it. "
        "PRMD-Super-b-Inc.ADMDb.C-it.G.",
    },
    "domain_to_gateway": {
        "my.it#OU$int-gw.O$@.PRMD$ninp.ADMD$acme.C$it#": "my.it. IN PX 50 my.it. "
        "OU-int-h-gw.O.PRMD-ninp.ADMD-acme.C-it.G.",
        "co.it#O$mhs-relay.PRMD$x4net.ADMD$ .C$it#": "co.it. IN PX 50 co.it. "
        "O-mhs-h-relay.PRMD-x4net.ADMDb.C-it.G.",
    },
}
# Sections 4.1 and 5.1, and names that get in a wildcard's way.
OTHERS = """
*.cce.nrc.it. PX 50 cce.nrc.it. O-cce.PRMD-nrc.ADMD-acme.C-it.
*.mw. PX 50 mw. O-cce.PRMD-nrc.ADMD-acme.C-it.G.
*.ADMD-pkz.X42D.de. PX 50 pkz.de. ADMD-pkz.C-de.
*.ADMD-PWT400.X42D.us. PX 50 intGw.com. ADMD-PWT400.C-us.G.
*.net2.it. PX 20 net2.it. PRMD-net2.ADMD-other.C-it.
*.net2.it. PX 10 net2.it. PRMD-net2.ADMD-p400.C-it.
ab.net2.it. PX 10 ab.net2.it. O-exact.PRMD-net2.ADMDb.C-it.
host.net2.it. A 192.0.2.1
www.alias.it. CNAME x.net2.it.
*.junk.it. PX 50 junk.it. what.C-it.
"""


def with_tables(folder):
    gateway = Gateway(folder, "a")
    for table, lines in EXAMPLES.items():
        (gateway.folder / table).write_text("\n".join(lines))
        gateway.settings["mapping"][table] = table
    return gateway


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    gateway = with_tables(tmp_path_factory.mktemp("tables"))
    arguments = ["export", "zone", "-c", str(gateway.write())]
    assert CliRunner().invoke(root, [*arguments, "--origin", "x42d.IT"]).stdout.count("\n") == 10
    return gateway, CliRunner().invoke(root, arguments).stdout


@pytest.fixture(scope="module")
def nsd(tmp_path_factory, exported):
    with Nsd(tmp_path_factory.mktemp("nsd"), {".": exported[1] + OTHERS, "broken.example": None}) as server:
        yield server


def mapper(folder, **settings):
    gateway = Gateway(folder, "a")
    gateway.settings["mapping"] = settings
    return open_mapper(gateway.config())


@pytest.mark.parametrize(
    ("rule", "label"),
    [
        ("PRMD$@", "PRMD"),
        ("ADMD$ ", "ADMDb"),
        ("ADMD$400-net", "ADMD-400-h-net"),
        ("PRMD$UK\\.BD", "PRMD-UK-d-BD"),
        ("O$ACME Inc\\.", "O-ACME-b-Inc-d"),
        ("PRMD$main-400-a", "PRMD-main-h-400-h-a"),
        ("O$-123-b", "O--h-123-h-b"),
        ("OU$123-x", "OU-123-h-x"),
        ("PRMD$Adis+co", "PRMD-Adis-043-co"),
    ],
)
def test_the_labels_of_section_4_2_1(rule, label):
    key, value = rule.replace("\\", "").split("$")
    assert (px.to_label(key, None if value == "@" else value), px.from_label(label)) == (label, rule)


def test_the_names_of_section_4_2_3():
    names = [".".join(px.owner_labels(levels)) for levels in (("gb", " ", "ux.av"), ("de", "Dat 400", "ppb"))]
    assert names == ["PRMD-ux-d-av.ADMDb.X42D.gb", "PRMD-ppb.ADMD-Dat-b-400.X42D.de"]


def test_the_zone_has_the_records_of_section_4_3(exported):
    assert {line for lines in EXAMPLES.values() for line in lines.values()} < set(exported[1].splitlines())


def test_dns_maps_as_the_tables_do(exported, nsd, tmp_path):
    tables, by_dns = open_mapper(exported[0].config()), mapper(tmp_path, dns=nsd.address)
    for domain in ("nrc.it", "a.b.nrc.it", "x.ninp.it", "BD.it", "my.it", "sub.co.it", "none.example"):
        assert by_dns.to_x400(f"Jo.Rossi@{domain}").key == tables.to_x400(f"Jo.Rossi@{domain}").key
    for rest in (
        "/PRMD=p/ADMD=acme",
        "/O=o/PRMD=accred/ADMD=tx400",
        "/O=u-newcity/PRMD=x4net/ADMD= ",
        "/ADMD=XKW-Mail",
        "/O=x/PRMD=Super Inc/ADMD= ",
        "/ADMD=none",
    ):
        address = ORAddress.from_text(f"/S=Rossi{rest}/C=IT/")
        assert by_dns.to_mail(address).lower() == tables.to_mail(address).lower()


@pytest.mark.parametrize(
    ("mailbox", "address"),
    [
        ("x@SUN.CCE.NRC.IT", "/S=x/OU=SUN/O=cce/PRMD=nrc/ADMD=acme/C=it/"),
        ("x@some.mw", "/RFC-822=x(a)some.mw/O=cce/PRMD=nrc/ADMD=acme/C=it/"),
        ("x@net2.it", "/S=x/PRMD=net2/ADMD=p400/C=it/"),
        ("x@ab.net2.it", "/S=x/O=exact/PRMD=net2/ADMD= /C=it/"),
        ("x@cd.ab.net2.it", "/S=x/OU=cd/O=ab/PRMD=net2/ADMD=p400/C=it/"),
        ("x@host.net2.it", "/S=x/O=host/PRMD=net2/ADMD=p400/C=it/"),
        ("x@www.alias.it", f"/RFC-822=x(a)www.alias.it/O=Gateway{prefix('a')}"),
    ],
)
def test_mail_addresses(nsd, tmp_path, mailbox, address):
    assert str(mapper(tmp_path, dns=nsd.address).to_x400(mailbox)) == address


@pytest.mark.parametrize(
    ("address", "mailbox"),
    [
        ("C=de; ADMD=pkz; PRMD=nfc; O=top; S=x", "x@top.nfc.pkz.de"),
        ("C=US; ADMD=PWT400; S=x", "/S=x/ADMD=PWT400/C=US/@intgw.com"),
        (f"C=de; ADMD=pkz; PRMD=p; O={'+' * 60}; S=x", f"/S=x/O={'+' * 60}/@p.pkz.de"),
    ],
)
def test_or_addresses(nsd, tmp_path, address, mailbox):
    assert mapper(tmp_path, dns=nsd.address).to_mail(ORAddress.from_text(address)) == mailbox


@pytest.mark.parametrize(("sources", "prmd"), [(["tables", "dns"], "table"), (["dns", "tables"], "nrc")])
def test_sources_are_asked_in_their_order(nsd, tmp_path, sources, prmd):
    (tmp_path / "table").write_text("nrc.it#PRMD$table.ADMD$ .C$it#")
    found = mapper(tmp_path, dns=nsd.address, domain_to_or=tmp_path / "table", sources=sources)
    assert found.to_x400("x@nrc.it").prmd == prmd


@pytest.mark.parametrize(("domain", "words"), [("broken.example", "SERVFAIL"), ("a.junk.it", "is wrong")])
def test_an_error_defers(nsd, tmp_path, domain, words):
    with pytest.raises(Unavailable, match=words):
        mapper(tmp_path, dns=nsd.address).to_x400(f"x@{domain}")


@pytest.fixture
def silent():
    with socket.socket(type=socket.SOCK_DGRAM) as server:
        server.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{server.getsockname()[1]}"


def test_a_time_out_defers_unless_another_server_answers(nsd, silent, tmp_path):
    with pytest.raises(Unavailable, match="no answer in time"):
        mapper(tmp_path / "1", dns=silent, dns_timeout=0.05).to_x400("x@nrc.it")
    assert mapper(tmp_path / "2", dns=[silent, nsd.address], dns_timeout=1).to_x400("x@nrc.it").prmd == "nrc"


def test_a_server_that_refuses_us_defers(tmp_path):
    def refuse(server):
        query, client = server.recvfrom(512)
        response = dns.message.make_response(dns.message.from_wire(query))
        response.set_rcode(dns.rcode.REFUSED)
        server.sendto(response.to_wire(), client)

    with socket.socket(type=socket.SOCK_DGRAM) as server:
        server.bind(("127.0.0.1", 0))
        threading.Thread(target=refuse, args=(server,), daemon=True).start()
        with pytest.raises(Unavailable, match="REFUSED"):
            mapper(tmp_path, dns=f"127.0.0.1:{server.getsockname()[1]}", dns_timeout=30).to_x400("x@nrc.it")


def test_answers_and_their_absence_outlast_the_server(tmp_path):
    with Nsd(tmp_path / "nsd", {"nrc.it": "* PX 50 nrc.it. PRMD-nrc.ADMD-acme.C-it."}) as server:
        found = mapper(tmp_path, dns=server.address, dns_timeout=1)
        before = [found.to_x400(mailbox) for mailbox in ("x@nrc.it", "x@outside.example")]
    assert [address.prmd for address in before] == ["nrc", "a"]
    assert [found.to_x400(mailbox) for mailbox in ("x@nrc.it", "x@outside.example")] == before
    with pytest.raises(Unavailable):
        found.to_x400("x@new.example")


def test_system_means_the_servers_of_the_resolver_file(tmp_path):
    need_root()  # such a file cannot name a port
    host = f"127.77.{random.randrange(256)}.{random.randrange(1, 255)}"
    (tmp_path / "resolv.conf").write_text(f"search other.example\nnameserver {host}\n")
    with Nsd(tmp_path / "nsd", {".": OTHERS}, host, 53):
        found = mapper(tmp_path, dns="system", resolv_conf=tmp_path / "resolv.conf")
        assert found.to_x400("x@net2.it").prmd == "net2"


async def test_slow_look_ups_hold_up_no_other_mail(silent, tmp_path):
    gateway = Gateway(tmp_path, "a")
    gateway.add_peer("b")
    gateway.settings["mapping"].update(dns=silent, dns_timeout=3)
    async with core(gateway) as qmgr:
        slow = [asyncio.ensure_future(qmgr.resolve(f"x@{n}.example")) for n in range(40)]
        for number in range(20):
            await qmgr.accept(encode_apdu(message(f"/S=x/ADMD=n{number}/C=FR/")), "b")
        await qmgr.accept(encode_apdu(message("ann@a")), "b")
        assert await qmgr.has_work(MAIL)
        # The coroutine ends at its first step, so it waited for nothing.
        with pytest.raises(StopIteration) as done:
            qmgr.resolve("bob@b.example").send(None)
        assert done.value.value.peer == "b"
        assert {failure.status for failure in await asyncio.gather(*slow)} == {"4.4.3"}
        await until(lambda: qmgr.events["deferred"] >= 20)
        assert [hop for hop, *_ in queued(qmgr)] == [UNROUTED] * 20 + [MAIL]
