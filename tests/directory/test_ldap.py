"""The LDAP client and RFC 2164, against slapd, with entries written as an administrator would."""

import json
import re
import socket

import pytest
from click.testing import CliRunner

from tests.support.environment import ROOT, UNPACKED, free_port
from tests.support.gateway import Gateway
from tests.support.slapd import ADMIN, PASSWORD, Slapd, entry, make_certificate
from x400milter.agent.mta.router import Router
from x400milter.agent.queue.model import MAIL
from x400milter.base.errors import Unavailable
from x400milter.base.failure import Failure
from x400milter.cli.root import root
from x400milter.config.load import load_leniently
from x400milter.directory.mapping.open import open_mapper
from x400milter.routing.query import RoutingQuery
from x400milter.x400.address.model import ORAddress
from x400milter.x400.common import ORName

BASE = "O=Zydeco Plc,C=GB"
MCGAMS = f"OU=MIXER MCGAMs,{BASE}"
TO_MAIL, TO_X400 = f"CN=X.400 to RFC 822,{MCGAMS}", f"CN=RFC 822 to X.400,{MCGAMS}"
TREE = f"CN=Zydeco Routing Tree,{BASE}"
FINLAND = f"ADMD=Mailnet,C=FI,{TO_MAIL}"
OMITTED_PRMD = "oRAddressComponentType=1.3.6.1.4.1.453.7.2.2.10"
XYZ = f"ADMD=XYZMail,C=GB,{TREE}"
CLOSED = f"DC=closed,DC=ISODE,DC=COM,{TO_X400}"
ELSEWHERE = free_port()


def mta(name):
    return f"CN={name},CN=MTAs,{BASE}"


def prmd(name, **attributes):
    return entry(f"PRMD={name},{XYZ}", "pRMD", "routingInformation", **attributes)


COPY = {"name": mta("copied"), "attributes": {"x400milterAddress": ["127.0.0.1:1"]}}
ENTITIES = {
    "name": mta("multi"),
    "entities": [{"qualifier": "old", "weight": 9}, {"qualifier": "smtp", "weight": 0}],
}
LONG_POLICY = {"recipients": [f"/PRMD=customer{number}/ADMD=XYZMail/C=GB/" for number in range(2000)]}
ENTRIES = "".join(
    [
        entry(BASE, "organization"),
        entry(f"CN=MTAs,{BASE}", "applicationProcess"),
        entry(mta("a"), "mTA", "mixerGateway", routingTreeList=json.dumps([TREE, ""]), mcgamTables=MCGAMS),
        *(entry(mta(name), "mTA", x400milterAddress="127.0.0.1:1") for name in ("b", "secret", "unseen")),
        entry(mta("multi"), "applicationProcess", "mTAApplicationProcess"),
        entry(
            f"CN=smtp,{mta('multi')}",
            "mTA",
            x400milterAddress="127.0.0.1:1",
            supportedApplicationContext="1.3.6.1.4.1.453.5.2",
        ),
        entry(
            f"CN=old,{mta('multi')}",
            "mTA",
            x400milterAddress="127.0.0.1:2",
            supportedApplicationContext="1.3.6.1.4.1.453.5.1",
        ),
        entry(TREE, "routingTreeRoot"),
        entry(f"C=GB,{TREE}", "mHSCountry"),
        entry(XYZ, "aDMD"),
        prmd("ABC", mTAInfo=mta("b")),
        prmd("Copy", mTAInfo=json.dumps(COPY)),
        prmd("Multi", mTAInfo=json.dumps(ENTITIES)),
        prmd("Secret", mTAInfo=[json.dumps({"name": mta("secret"), "weight": 0}), mta("b")]),
        prmd("Unseen", mTAInfo=[json.dumps({"name": mta("unseen"), "weight": 0}), mta("b")]),
        prmd("Choosy", mTAInfo=[json.dumps({"name": mta("choosy"), "weight": 0}), mta("b")]),
        entry(mta("choosy"), "mTA", x400milterAddress="127.0.0.1:1", mTAWillRoute=json.dumps(LONG_POLICY)),
        prmd("Dangling", mTAInfo=mta("nobody")),
        prmd("Class", accessMD=BASE),
        prmd("Syntax", routingFailureAction="panic"),
        prmd("Hidden", accessMD=mta("secret"), routingFailureAction="stop"),
        entry(
            f"PRMD=Far,{XYZ}",
            "referral",
            "extensibleObject",
            ref=f"ldap://127.0.0.1:{ELSEWHERE}/PRMD=Far,{XYZ}",
        ),
        entry("ADMD=Open,C=GB", "aDMD", "routingInformation", mTAInfo=mta("b")),
        entry(MCGAMS, "organizationalUnit"),
        entry(TO_MAIL, "subtree"),
        entry(f"C=FI,{TO_MAIL}", "mHSCountry"),
        entry(
            f"MHS-Numeric-Country=244,{TO_MAIL}",
            "alias",
            "extensibleObject",
            aliasedObjectName=f"C=FI,{TO_MAIL}",
        ),
        entry(FINLAND, "aDMD", "x400ToRFC822Mapping", associatedInternetGateway="gw.mailnet.fi"),
        entry(f"PRMD=Isode,{FINLAND}", "pRMD", "x400ToRFC822Mapping", associatedDomain="ISODE.COM"),
        entry(f"{OMITTED_PRMD},{FINLAND}", "omittedORAddressComponent"),
        entry(
            f"MHS-O=Direct,{OMITTED_PRMD},{FINLAND}",
            "mHSOrganization",
            "x400ToRFC822Mapping",
            associatedDomain="direct.fi",
        ),
        entry(TO_X400, "subtree"),
        entry(f"DC=COM,{TO_X400}", "domain"),
        entry(
            f"DC=ISODE,DC=COM,{TO_X400}",
            "domain",
            "rFC822ToX400Mapping",
            associatedORAddress="PRMD=Isode, ADMD=Mailnet, C=FI",
        ),
        entry(
            f"DC=direct,DC=COM,{TO_X400}",
            "domain",
            "rFC822ToX400Mapping",
            associatedORAddress=f"MHS-O=Direct,{OMITTED_PRMD},ADMD=Mailnet,C=FI",
        ),
        entry(
            f"DC=gated,DC=COM,{TO_X400}",
            "domain",
            "rFC822ToX400Mapping",
            associatedX400Gateway="/O=Gate/ADMD=Mailnet/C=FI/",
        ),
        entry(f"DC=wrong,DC=COM,{TO_X400}", "domain", "rFC822ToX400Mapping", associatedORAddress=BASE),
        entry(CLOSED, "domain", "rFC822ToX400Mapping", associatedORAddress="ADMD=Closed,C=FI"),
    ]
)
ACCESS = f"""\
access to dn.base="{mta("secret")}" by * disclose
access to dn.base="{CLOSED}" by * disclose
access to dn.base="{mta("unseen")}" by * none
access to * by * read"""


@pytest.fixture(scope="module")
def slapd(tmp_path_factory):
    with Slapd(tmp_path_factory.mktemp("slapd"), ACCESS, tls_host="IP:127.0.0.1") as server:
        server.add(ENTRIES)
        yield server


@pytest.fixture
def configure(tmp_path, slapd):
    gateway = Gateway(tmp_path, "a")
    gateway.settings["mapping"] = {}

    def configure(**settings):
        gateway.settings["ldap"] = {"servers": slapd.url, "base": BASE} | settings
        return gateway.config()

    configure.gateway = gateway
    return configure


def route(router, text="ABC"):
    address = ORAddress.from_text(
        text if "/" in text else f"/G=Jo/S=Doe/OU=x/O=y/PRMD={text}/ADMD=XYZMail/C=GB/"
    )
    return router.route(ORName(address), MAIL, RoutingQuery())


def reads_of(slapd, action):
    before = len(slapd.reads())
    result = action()
    return result, len(slapd.reads()) - before


def test_a_route_takes_two_reads(configure, slapd):
    router = Router(configure())
    router.peers.in_directory()  # as an agent does when it starts: this reads its own entry
    assert reads_of(slapd, lambda: route(router, "Copy")) == (("copied",), 2)
    assert reads_of(slapd, lambda: route(router, "/S=Other/O=y/PRMD=Copy/ADMD=XYZMail/C=GB/")) == (
        ("copied",),
        0,
    )
    # Without a copy in the route, the MTA's entry is read too, once.
    assert reads_of(slapd, lambda: route(router)) == (("b",), 3)


def test_the_examples_of_rfc_2164_take_two_reads(configure, slapd):
    mapper = Router(configure()).mapper
    mapper.to_x400("warm@up")
    address = ORAddress.from_text("I=S; S=Kille; O=a b; P=Isode; A=Mailnet; C=FI")
    assert reads_of(slapd, lambda: mapper.to_mail(address)) == ('"/I=S/S=Kille/O=a b/"@ISODE.COM', 2)
    found, reads = reads_of(slapd, lambda: mapper.to_x400("S.Kille@a.b.isode.com"))
    assert (str(found), reads) == ("/I=S/S=Kille/OU=a/O=b/PRMD=Isode/ADMD=Mailnet/C=FI/", 2)


def test_gateways_omitted_levels_and_numeric_countries(configure):
    mapper = open_mapper(configure())
    assert str(mapper.to_x400("x@sales.direct.com")) == "/S=x/OU=sales/O=Direct/ADMD=Mailnet/C=FI/"
    assert str(mapper.to_x400("x@a.gated.com")) == "/RFC-822=x(a)a.gated.com/O=Gate/ADMD=Mailnet/C=FI/"
    assert mapper.to_x400("x@[192.0.2.1]").organization == "Gateway"
    mailboxes = {
        "/S=x/O=Direct/ADMD=Mailnet/C=FI/": "x@direct.fi",
        "/S=x/PRMD=Isode/ADMD=Mailnet/C=244/": "x@ISODE.COM",
        "/S=x/O=Other/ADMD=Mailnet/C=FI/": "/S=x/O=Other/ADMD=Mailnet/C=FI/@gw.mailnet.fi",
    }
    assert {text: mapper.to_mail(ORAddress.from_text(text)) for text in mailboxes} == mailboxes
    with pytest.raises(Unavailable, match="associatedORAddress of DC=wrong"):
        mapper.to_x400("x@wrong.com")


def test_a_mapping_that_we_may_not_read_does_not_give_way_to_a_shorter_one(configure):
    mapper = open_mapper(configure())
    for mailbox in ("x@closed.isode.com", "x@a.closed.isode.com"):
        with pytest.raises(Unavailable, match="does not let us read"):
            mapper.to_x400(mailbox)


def test_a_long_policy_still_applies(configure):
    assert route(Router(configure()), "Choosy") == ("b",)


def test_exported_tables_map_as_the_tables_do(tmp_path, slapd):
    gateway, base = Gateway(tmp_path, "a"), slapd.new_base()
    rules = {
        "domain_to_or": "ac.uk#PRMD$UK\\.AC.ADMD$GOLD 400.C$GB#\nx.cs.ac.uk#O$X.PRMD$@.ADMD$ .C$234#",
        "or_to_domain": "PRMD$UK\\.AC.ADMD$GOLD 400.C$GB#AC.UK#\nO$X.PRMD$@.ADMD$ .C$234#x.cs.ac.uk#",
        "domain_to_gateway": "mw#~type$v.O$Gate.ADMD$ .C$GB#",
        "or_to_gateway": "C$FR#gw.fr#",
    }
    for table, text in rules.items():
        (gateway.folder / table).write_text(text)
        gateway.settings["mapping"][table] = table
    tables = open_mapper(gateway.config())
    slapd.add(
        CliRunner().invoke(root, ["export", "ldif", "-c", str(gateway.config_path), "--base", base]).stdout
    )
    gateway.settings.update(mapping={}, ldap={"servers": slapd.url, "base": base})
    directory = open_mapper(gateway.config())
    for mailbox in (
        "a@ac.uk",
        "a@y.cs.ac.uk",
        "a@y.x.cs.ac.uk",
        "a@b.mw",
        "a@none.uk",
        "/S=a/ADMD=b/C=FR/@gw.fr",
    ):
        address = tables.to_x400(mailbox)
        assert (directory.to_x400(mailbox), directory.to_mail(address)) == (address, tables.to_mail(address))


def test_the_manuals_entries_work_as_written(tmp_path, slapd):
    base, gateway = "o=Example,c=GB", Gateway(tmp_path, "gw")
    (entries,) = re.findall(r"```ldif\n(.*?)```", (ROOT / "docs/directory.md").read_text(), re.S)
    slapd.add(entry(base, "organization") + entries)
    gateway.settings["ldap"] = {"servers": slapd.url, "base": base}
    router = Router(gateway.config())
    assert route(router, "/S=x/PRMD=x88/ADMD= /C=GB/") == ("partner",)
    assert router.peers.get("partner").as_caller().password.reveal() == "theirs"
    assert router.mapper.to_x400("x@other.example").organization == "Gateway"


def test_the_open_community_and_application_entities(configure):
    router = Router(configure())
    assert route(router, "/S=x/ADMD=Open/C=GB/") == ("b",)
    assert route(router, "/S=x/ADMD=Open/C=FR/").status == "5.1.2"
    (hop,) = route(router, "Multi")
    assert hop.startswith("old~") and (router.peers.get(hop).mode, router.peers.get(hop).address.port) == (
        "1984",
        2,
    )


def test_the_errors_of_section_14(configure):
    router = Router(configure())
    assert route(router, "Secret") == route(router, "Unseen") == ("b",)
    assert "routing stops" in route(router, "Hidden").text
    for name, words in {
        "Dangling": "has no entry",
        "Class": "no routing information",
        "Syntax": "panic",
    }.items():
        failure = route(router, name)
        assert (failure.status, failure.reason) == ("5.3.5", 6) and words in failure.text


def deferred(config, words, text="ABC"):
    failure = route(Router(config), text)
    return isinstance(failure, Failure) and failure.status == "4.4.3" and words in failure.text


@pytest.fixture
def silent():
    with socket.create_server(("127.0.0.1", 0)) as server:
        yield f"127.0.0.1:{server.getsockname()[1]}"


def test_whatever_keeps_us_from_the_directory_defers(configure, silent):
    assert deferred(configure(servers=f"ldap://127.0.0.1:{free_port()}"), "Can't contact")
    assert deferred(configure(servers=f"ldap://{silent}", timeout=0.2), "no answer in time")
    assert deferred(configure(servers=f"ldaps://{silent}", timeout=0.2), "cannot be read")
    assert deferred(configure(bind_dn=ADMIN, password="wrong"), "the bind is refused")
    assert deferred(configure(base="o=Empty,c=GB"), "our own entry")


def test_replicas_take_over(configure, slapd, silent):
    servers = [f"ldap://127.0.0.1:{free_port()}", f"ldap://{silent}", slapd.url]
    assert route(Router(configure(servers=servers, timeout=1))) == ("b",)


def test_a_referral_is_followed_only_to_a_listed_server(configure, tmp_path):
    other = Slapd(tmp_path / "other")
    other.port, other.url = ELSEWHERE, f"ldap://127.0.0.1:{ELSEWHERE}"
    with other:
        above = (
            entry(BASE, "organization"),
            entry(TREE, "subtree"),
            entry(f"C=GB,{TREE}", "country"),
            entry(XYZ, "aDMD"),
        )
        other.add("".join(above) + prmd("Far", mTAInfo=mta("b")))
        assert deferred(configure(), "not in ldap.referrals", "Far") and not other.reads()
        assert route(Router(configure(referrals=other.url)), "Far") == ("b",)


@pytest.mark.parametrize("start_tls", [False, True])
def test_tls_is_verified_and_the_password_comes_from_a_file(configure, slapd, tmp_path, start_tls):
    (tmp_path / "password").write_text(PASSWORD + "\n")
    url = slapd.url if start_tls else f"ldaps://127.0.0.1:{slapd.tls_port}"
    settings = {
        "servers": url,
        "start_tls": start_tls,
        "bind_dn": ADMIN,
        "password_file": tmp_path / "password",
    }
    # Only the administrator may read the MTA "secret".
    assert route(Router(configure(**settings, tls_ca=slapd.certificate)), "Secret") == ("secret", "b")
    assert deferred(configure(**settings, tls_ca=make_certificate(tmp_path, "stranger")), "cannot be read")
    with Slapd(tmp_path / "misnamed", tls_host="DNS:other.example") as other:
        settings["servers"] = other.url if start_tls else f"ldaps://127.0.0.1:{other.tls_port}"
        assert deferred(configure(**settings, tls_ca=other.certificate), "the directory cannot be read")
        assert "BIND" not in (other.folder / "log").read_text()


def test_a_password_may_not_leave_the_host_in_the_clear(configure):
    gateway = configure.gateway
    gateway.settings["ldap"] = {
        "servers": "ldap://ldap.example",
        "base": BASE,
        "bind_dn": ADMIN,
        "password": "x",
    }
    (problem,) = load_leniently(gateway.write())[1]
    assert "ldap.start_tls: needed" in problem


def test_the_schema_loads_into_cn_config(slapd, tmp_path):
    text = "dn: cn=config\nobjectClass: olcGlobal\ncn: config\n\n"
    text += "dn: cn=schema,cn=config\nobjectClass: olcSchemaConfig\ncn: schema\n\n"
    text += "".join(
        f"include: {UNPACKED.as_uri()}/etc/ldap/schema/{name}.ldif\n\n" for name in ("core", "cosine")
    )
    slapd.tool(
        "add",
        "-n0",
        "-F",
        tmp_path,
        input=text + CliRunner().invoke(root, ["export", "schema", "--ldif"]).stdout,
    )
    assert "mTABilateralTableEntry" in slapd.tool("cat", "-n0", "-F", tmp_path, "-o", "ldif_wrap=no")
