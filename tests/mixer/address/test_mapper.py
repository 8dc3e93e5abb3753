import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.addresses import GATEWAY, PAIRS, mapper, or_addresses
from x400milter.base.errors import AddressError, Unavailable
from x400milter.mail.address import join_address, parse_mailbox
from x400milter.mixer.address.mapper import AddressMapper
from x400milter.x400.address.model import DDA, ORAddress, PersonalName
from x400milter.x400.address.rules import fault

MAPPER = mapper()
WIDGET = "O=Widget/ADMD=BTT/C=TC/"
read = ORAddress.from_text
quick = settings(derandomize=True, deadline=None, max_examples=300, database=None)


@pytest.mark.parametrize(
    ("mail", "x400"),
    [
        ("J.Linnimouth@Marketing.Widget.COM", f"/I=J/S=Linnimouth/OU=Marketing/{WIDGET}"),
        ("/I=J/S=Linnimouth/GQ=5/@Marketing.Widget.COM", f"/I=J/S=Linnimouth/GQ=5/OU=Marketing/{WIDGET}"),
        ("/S=Support/O=sales/@Master400.it", "/S=Support/O=sales/ADMD=Master400/C=it/"),
        (
            '"/S=renseignements/O=Region Parisienne/"@autoroutes.fr',
            "/S=renseignements/O=Region Parisienne/PRMD=autoroutes/ADMD=atlas/C=fr/",
        ),
        (
            '"/DD.cap=20100/DD.ph1=Via Larga 11/DD.city=Milano/S=Rossi/"@ptpostel.it',
            "S=Rossi; DD.cap=20100; DD.ph1=Via Larga 11; DDA.city=Milano; A=PtPostel; C=it;",
        ),
        ("/DD.Title=Manager/S=Duval/@Inria.fr", "/DD.Title=Manager/S=Duval/PRMD=Inria/ADMD=atlas/C=fr/"),
        # A domain of one label leads nowhere.
        ("/S=Doe/ADMD=atlas/C=fr/@gw.example", "/S=Doe/ADMD=atlas/C=fr/"),
        # The local part cannot be empty.
        ("/OU=a/@Widget.COM", f"/OU=a/{WIDGET}"),
        (f"/{WIDGET}@Widget.COM", f"/{WIDGET}"),
        # lab.AC.UK has a rule of its own.
        ("/S=Doe/O=Lab/@AC.UK", "/S=Doe/O=Lab/PRMD=UK.AC/ADMD=GOLD 400/C=GB/"),
        (f"/UA-ID=7/{WIDGET}@Widget.COM", f"/UA-ID=7/{WIDGET}"),
        ("/S=Muller*M{200}uller/@Widget.COM", f"/S=Muller*M{{200}}uller/{WIDGET}"),
        ("/S=St.John/@Widget.COM", f"/S=St.John/{WIDGET}"),
        ('"/S=van $ Dam/"@Widget.COM', f"/S=van  Dam/{WIDGET}"),
        ('"van Dam"@Widget.COM', f"/S=van Dam/{WIDGET}"),
        ("/X121=1234/@gw.example", "/X121=1234/"),
        # Stage II, under whatever the domain gives.
        ("a_b@x.Widget.COM", f"/RFC-822=a(u)b(a)x.Widget.COM/OU=x/{WIDGET}"),
        (f"{'s' * 41}@Widget.COM", f"/RFC-822={'s' * 41}(a)Widget.COM/{WIDGET}"),
        ("x@e.d.c.b.a.Widget.COM", f"/RFC-822=x(a)e.d.c.b.a.Widget.COM/OU=d/OU=c/OU=b/OU=a/{WIDGET}"),
        ('" x"@Widget.COM', f"/RFC-822=(q) x(q)(a)Widget.COM/{WIDGET}"),
        ("x@a_b.Widget.COM", f"/RFC-822=x(a)a(u)b.Widget.COM{GATEWAY}"),
        ("x@[192.0.2.1]", f"/RFC-822=x(a)(091)192.0.2.1(093){GATEWAY}"),
        ("@relay.co.uk:userb@host2", f"/RFC-822=(a)relay.co.uk:userb(a)host2{GATEWAY}"),
        ("inthop!dest!user@gatehost.COM", f"/RFC-822=inthop(b)dest(b)user(a)gatehost.COM{GATEWAY}"),
        ("jö@x.example", f"/RFC-822=j(092)x(123)F6(125)(a)x.example{GATEWAY}"),
    ],
)
def test_both_ways(mail, x400):
    assert MAPPER.to_x400(mail) == read(x400)
    assert MAPPER.to_mail(read(x400)) == mail


@pytest.mark.parametrize(
    ("mail", "x400"),
    [
        ("doe@MÜLLER.example", "/S=doe/O=Mueller/ADMD= /C=DE/"),
        ("a@bücher.example", f"/RFC-822=a(a)xn--bcher-kva.example{GATEWAY}"),
        ("/PN=Duval/DD.Title=Manager/@Inria.FR", "/DD.Title=Manager/S=Duval/PRMD=Inria/ADMD=atlas/C=fr/"),
        (
            '"/RFC-822=jj(a)seismo.css.gov/PRMD=AC/ADMD=BT/C=GB/"@monet.berkeley.edu',
            "/RFC-822=jj(a)seismo.css.gov/PRMD=AC/ADMD=BT/C=GB/",
        ),
        ("/S=Doe/O=Org/ADMD= /C=US/@gw.example", "/S=Doe/O=Org/ADMD= /C=US/"),
        ('"c=US;a=x;o=Org;ou=high;ou=low;s=Doe"@gw.example', "/S=Doe/OU=low/OU=high/O=Org/ADMD=x/C=US/"),
        ("/S=Doe/PRMD=p/@x.Widget.COM", "/S=Doe/PRMD=p/ADMD=BTT/C=TC/"),
        ("/S=Doe/ADMD=a/@x.Widget.COM", "/S=Doe/ADMD=a/C=TC/"),
        ("@gw.example,@other.example:doe@Widget.COM", f"/S=doe/{WIDGET}"),
        ("@gw.example:a@b.example", f"/RFC-822=a(a)b.example{GATEWAY}"),
        ("inthop!gate!Widget.COM!John.Smith", f"/G=John/S=Smith/{WIDGET}"),
        ("Widget.COM!John.Smith@gw.example", f"/G=John/S=Smith/{WIDGET}"),
        ("inthop!gatehost.COM!/C=US/O=Xerox/PN=John.Smith/", "/G=John/S=Smith/O=Xerox/ADMD= /C=US/"),
        ("inthop!dest!user", f"/RFC-822=dest(b)user(a)inthop.uucp{GATEWAY}"),
        (
            "IMCEAX400-c=US+3Ba=+20+3Bp=A_S+3Bo=Exchange+3Bs=Doe+3B@corp.example",
            "/S=Doe/O=Exchange/PRMD=A$/S/ADMD= /C=US/",
        ),
        ("imceax400-_S=O+27Hara_ADMD=+20_C=US_@corp.example", "/S=O'Hara/ADMD= /C=US/"),
    ],
)
def test_to_x400_only(mail, x400):
    assert MAPPER.to_x400(mail) == read(x400)


@pytest.mark.parametrize(
    ("x400", "mail"),
    [
        ("C=TC;A=Wizz.mail;P=42;rfc-822=postel(A)venera.isi.edu", "postel@venera.isi.edu"),
        ("/RFC-822=a(l)u(r)b(l)a(r)x.example/C=GB/", "a_b@x.example"),
        ("c=US;a= ;p=Org;o=Exchange;dda:SMTP=a(a)x.example;", "a@x.example"),
        ("/DD.UUCP=hop(b)x.example(b)a/C=GB/", "a@x.example"),
        ("/RFC-822=John Doe(a)x.example/C=GB/", '"John Doe"@x.example'),
        ("/RFC-822=John (060)j(a)x.example(062)/C=GB/", "j@x.example"),
        ("/RFC-822=*a{095}b{064}x.example/C=GB/", "a_b@x.example"),
        ("/RFC-822=a(a)x.example*a{064}x.example/C=GB/", "a@x.example"),
        ("/DD.RFC822C1=x.example/RFC-822=a(a)/C=GB/", "a@x.example"),
        ("/S=*Doe/O=*widget/ADMD=btt /C=tc/", "Doe@Widget.COM"),
    ],
)
def test_to_mail_only(x400, mail):
    assert MAPPER.to_mail(read(x400)) == mail


@pytest.mark.parametrize(
    "attributes",
    [
        "/RFC-822=a(a)x.example(013)(010)RCPT TO:(060)b(a)y.example(062)",
        "/RFC-822=a(000)(a)x.example",
        "/RFC-822=a(092)x(123)2028(125)(a)x.example",
        "/RFC-822=a(a)x.example(062) NOTIFY$=NEVER",
        "/RFC-822=nobody",
        "/RFC-822=a(a)x.example/RFC-822=b(a)x.example",
        "/RFC-822=a(a)x.example*b{064}x.example",
        "/DD.RFC822C2=example/RFC-822=a(a)x.",
    ],
)
def test_an_attribute_that_is_not_one_safe_address_stays_escaped(attributes):
    address = read(f"{attributes}/ADMD=x/C=GB/")
    mail = MAPPER.to_mail(address)
    assert mail.isascii() and mail.isprintable() and mail.endswith("@gw.example")
    assert MAPPER.to_x400(mail) == address


def test_raw_control_characters_and_over_long_attributes_still_give_an_address():
    address = ORAddress(country="TC", admd="BTT", organization="Widget", units=("u" * 40,))
    assert MAPPER.to_mail(address) == f"/OU={'u' * 40}/@Widget.COM"
    address = ORAddress(country="GB", admd="\n", personal_name=PersonalName("a\r\n\0"))
    assert MAPPER.to_mail(address) == "/S=*a{013010000}/ADMD={010}/C=GB/@gw.example"


def test_a_long_address_fills_each_continuation_before_the_next():
    mail = "a" * 500 + "@x.example"
    address = MAPPER.to_x400(mail)
    assert [(dda.type, len(dda.value)) for dda in address.ddas] == [
        (name, 128) for name in ("RFC-822", "RFC822C1", "RFC822C2", "RFC822C3")
    ]
    assert MAPPER.to_mail(address) == mail
    with pytest.raises(AddressError, match=r"too long for X\.400: it takes 513 characters"):
        MAPPER.to_x400("a" + mail)


@pytest.mark.parametrize(
    "mail", ["", "root", "a@", "@b", "a@b c", "a\r\n@b", "a\0@b", "a@\u2764\ufffd.example"]
)
def test_what_is_not_an_address_is_an_error(mail):
    with pytest.raises(AddressError):
        MAPPER.to_x400(mail)


def test_preferred_gateways():
    gateways = mapper(
        "c=us; a=MCI; P=relay",
        domain_to_gateway="alter.net#PRMD$relay.ADMD$BTglobal.C$gb#\nrole.net#~ROLE$Big\\.Chief.ADMD$ATT.C$US#",
        or_to_gateway="ADMD$ATT.C$us#attmail.com#",
    )
    assert gateways.to_x400("Tom_Harris@cs.widget.com") == read(
        "c=us; a=MCI; P=relay; dd.rfc-822=Tom(u)Harris(a)cs.widget.com;"
    )
    assert gateways.to_x400("postmaster@UK.alter.net", role="heading") == read(
        "c=gb; a=BTglobal; P=relay; dd.rfc-822=postmaster(a)UK.alter.net;"
    )
    assert gateways.to_x400("postmaster@UK.alter.net", role="sender").admd == "MCI"
    assert gateways.to_x400("a@role.net").ddas == (DDA("RFC-822", "a(a)role.net"), DDA("ROLE", "Big.Chief"))
    assert gateways.to_mail(read("G=Andy; S=Wharol; O=MMNY; A=ATT; C=us;")) == (
        "/G=Andy/S=Wharol/O=MMNY/ADMD=ATT/C=us/@attmail.com"
    )


def test_for_1984_a_common_name_is_a_dda_and_other_later_attributes_are_not_read():
    assert MAPPER.to_x400("/CN=Desk/@Widget.COM", x400_1984=True) == read(f"/DD.Common=Desk/{WIDGET}")
    teletex = "/S=*M{200}uller/@Widget.COM"
    address = MAPPER.to_x400(teletex, x400_1984=True)
    assert (address.teletex_personal_name, MAPPER.to_mail(address)) == (None, teletex)


def test_an_attribute_of_length_zero_is_kept_only_for_1984():
    mail, address = "/S=Doe/OU=/@Widget.COM", read(f"/S=Doe/OU=/{WIDGET}")
    assert (MAPPER.to_mail(address), MAPPER.to_x400(mail, x400_1984=True)) == (mail, address)
    assert MAPPER.to_x400(mail) == read(f"/S=Doe/{WIDGET}")


@pytest.mark.parametrize(
    "empty", ["S=", "S=/G=", "CN=", "OU=/OU=", "DD.x=", "PRMD=", "UA-ID=", "PD-S=", "PD-A=", "CN=*"]
)
def test_no_empty_attribute_goes_to_1988(empty):
    assert str(MAPPER.to_x400(f"/{empty}/O=a/ADMD=/C=GB/@gw.example")) == "/O=a/ADMD=/C=GB/"


def test_nor_does_one_of_the_gateway_or_a_given_name_without_its_surname():
    sloppy = mapper("/O=Gateway/PRMD=/ADMD= /C=GB/")
    assert str(sloppy.to_x400("a@b.example")) == "/RFC-822=a(a)b.example/O=Gateway/ADMD= /C=GB/"
    assert MAPPER.to_x400("/G=Jo/S=/@Widget.COM").personal_name is None


@pytest.mark.parametrize("x400_1984", [False, True])
@pytest.mark.parametrize(
    "mail",
    [
        '"C=TC;A=BTT;P=;O=Widget;OU1=;S=Doe;G="@gw.example',
        '"X400:C=TC;;A=BTT;O=Widget;SN=Doe;"@gw.example',
        '"C=TC, A=BTT, O=Widget, S=Doe"@gw.example',
        '"<C=TC;A=\\"BTT\\";O=Widget;S=Doe>"@GW.example',
        '"SN=Doe;GN="@Widget.COM',
    ],
)
def test_a_pasted_local_part(mail, x400_1984):
    assert MAPPER.to_x400(mail, x400_1984=x400_1984) == read(f"/S=Doe/{WIDGET}")


@pytest.mark.parametrize(
    "mail",
    [
        '"s=1,o=2"@Widget.COM',
        '"C=TC,A=BTT,S=Doe"@other.example',
        '"X400:C=TC;A=BTT;S=Doe"@other.example',
        "/SN=Doe/ADMD=BTT/C=TC/@other.example",
        '"C=TC;  A=BTT;S=Doe"@gw.example',
    ],
)
def test_what_the_rfc_takes_for_a_name_or_a_mail_address_stays_one(mail):
    assert MAPPER.to_mail(MAPPER.to_x400(mail)) == mail


def test_a_source_that_is_down_is_not_passed_over():
    class Down:
        def by_domain(self, domain, *, gateway):
            raise Unavailable("no answer")

    networked = AddressMapper("gw.example", read(GATEWAY), [Down()])
    with pytest.raises(Unavailable):
        networked.to_x400("a@b.example")


@quick
@given(or_addresses())
def test_an_or_address_comes_back_the_same(address):
    mail = MAPPER.to_mail(address)
    assert parse_mailbox(mail).address == mail
    assert MAPPER.to_x400(mail).key == address.key


@quick
@given(
    st.text(' !"%()+,./:=@\\_ab{}é', min_size=1, max_size=20),
    st.lists(st.sampled_from(["a", "b-c", "x_y", "l" * 33]), max_size=5),
    st.sampled_from([*(domain for domain in PAIRS if "." in domain), "other.example"]),
)
def test_a_mail_address_comes_back_the_same(local, labels, domain):
    mail = join_address(local, ".".join([*labels, domain]))
    address = MAPPER.to_x400(mail)
    assert fault(address) is None
    assert MAPPER.to_mail(address) == mail


def test_a_numeric_country_finds_the_rule_for_its_letters():
    assert MAPPER.to_mail(read("/S=Doe/O=Widget/ADMD=BTT/C=376/")) == "Doe@Widget.COM"
    assert MAPPER.to_mail(read("/S=Doe/ADMD=Other/C=376/")) == "/S=Doe/ADMD=Other/C=376/@gw.example"


def test_recursion_at_this_gateway_is_cut_short():
    def through(base, inner):
        address = read(f"/RFC-822={inner}{base}")
        return address, MAPPER.to_x400(join_address(str(address), "gw.example"))

    assert through(GATEWAY, "Doe(a)Widget.COM")[1] == read(f"/S=Doe/{WIDGET}")
    for spelt, mapped in (through(GATEWAY, "a(a)b.example"), through("/ADMD=BT/C=GB/", "Doe(a)Widget.COM")):
        assert mapped == spelt
