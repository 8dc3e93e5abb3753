"""RFC 1801's algorithm. Each test runs on the route file, and on its export in slapd."""

from collections import Counter

import pytest

from x400milter.agent.mta.router import Router
from x400milter.agent.queue.model import MAIL
from x400milter.base.failure import Diagnostic, Failure
from x400milter.routing.query import RoutingQuery
from x400milter.x400.address.model import ORAddress
from x400milter.x400.common import BuiltInType, Criticality, EncodedTypes, Extension, ORName

ABC = "/PRMD=ABC/ADMD=XYZMail/C=GB/"
ZYDECO = f"/O=Zydeco{ABC}"
HOME = "/PRMD=a/ADMD= /C=GB/"
ABROAD = "/S=Dupont/ADMD=Atlas/C=FR/"


@pytest.fixture
def routes(routed):
    """Gives a function from an address to its hops, with spaces between, or to its failure's status."""

    def routes(text, **options):
        router = Router(routed(text, **options).config())

        def route(address, origin=MAIL, **query):
            route.notes = []
            name = ORName(ORAddress.from_text(address))
            route.answer = answer = router.final_hops(name, origin, RoutingQuery(**query), route.notes)
            return answer.status if isinstance(answer, Failure) else " ".join(answer)

        return route

    return routes


def test_pasted_prefixes_and_equivalent_forms(routes):
    route = routes("""
        [tree.open]
        "X400:C=DE, A=viat, P=" = { mtas = { c = 5 } }
        "C=DE;A=viat;CN=Desk" = { supporting_mtas = { d = 0 } }
        "C=DE;A=viat;DD.Common=Help" = { supporting_mtas = { d = 0 } }
        "C=DE;A=viat;P=;O=Acme;OU1=" = { mtas = { d = 5 } }
        "C=DE;A=viat;O=*M{200}uller" = { mtas = { e = 5 } }
        "C=DE;A=viat;U-O={20013}" = { mtas = { e = 5 } }
        "C=FR" = { mtas = { b = 5 } }
        [mta.b]
        will_route = [{ recipients = ["C=FR;A=Atlas", "C=FR, ADMD=x, O=y"] }]
    """)
    for hop, attributes in {
        "c": ["S=x", "DD.Common=Other", "U-O=Other"],
        "d": ["DD.COMMON=desk", "CN=Help", "U-CN=Desk", "S=x/U-O=acme", "S=x/O=Acme/PRMD="],
        "e": ["S=x/U-O=M{220}LLER", "S=x/U-O=Mu{776}ller", "S=x/U-O={20013}"],
    }.items():
        assert {route(f"/{one}/ADMD=viat/C=DE/") for one in attributes} == {hop}
    assert [route(one) for one in (ABROAD, "C=FR;A=x;O=y;S=z", "C=FR;A=x;S=z")] == ["b", "b", "5.7.1"]


def test_9_2_1_fully_open_organisation(routes):
    route = routes(f"""
        [tree.open]
        "/S=Smith{HOME}" = {{ supporting_mtas = {{ a = 0 }} }}
        "/S=Jones{HOME}" = {{ supporting_mtas = {{ c = 0, d = 5 }} }}
        "{ABC}" = {{ mtas = {{ d = 5 }} }}
    """)
    assert route(f"/S=Smith{HOME}", "b") == MAIL
    assert route(f"/S=Jones{HOME}", "b") == "c d"
    assert route(f"/S=Any{ZYDECO}") == "d"
    assert route(ABROAD) == "5.1.2"


def test_9_2_2_open_organisation_with_fallback(routes):
    route = routes(f"""
        trees = ["open", "fallback"]
        tree.fallback."/".mtas = {{ e = 5 }}
        tree.open."{ABC}".mtas = {{ d = 5 }}
    """)
    assert (route(f"/S=Any{ZYDECO}"), route(ABROAD)) == ("d", "e")


def test_9_2_3_minimal_routing_mta(routes):
    route = routes(f"""
        trees = ["minimal"]
        tree.minimal."/".mtas = {{ c = 5, d = 10 }}
        tree.minimal."{HOME}".alias = "open:{HOME}"
        tree.open."/S=Smith{HOME}".supporting_mtas = {{ a = 0 }}
        tree.open."/C=GB/".mtas = {{ e = 5 }}
    """)
    assert route(f"/S=Smith{HOME}", "b") == MAIL
    assert any("is a user of this MTA" in note for note in route.notes)
    assert route(ABROAD) == route(f"/S=Any{ABC}") == "c d"
    assert route(f"/S=Other{HOME}") == "c d"  # above the alias, the first tree goes on


def test_9_2_4_organisation_with_firewall(routes):
    route = routes(f"""
        trees = ["inside", "open"]
        tree.inside."{ZYDECO}".all_children_present = true
        tree.inside."/S=Smith{ZYDECO}".supporting_mtas = {{ c = 0 }}
        tree.open."{ZYDECO}".mtas = {{ a = 5 }}
        tree.open."/C=FR/".mtas = {{ e = 5 }}
    """)
    assert route(f"/S=Smith{ZYDECO}", "b") == "c"
    assert route(f"/G=Random/S=Unknown{ZYDECO}", "b") == "5.1.1"
    assert route(ABROAD) == "e"


def test_9_2_5_well_known_entry_points(routes):
    route = routes("""
        trees = ["open", "entry-points"]
        tree.open."/PRMD=Inria/ADMD=Atlas/C=FR/".mtas = { c = 0 }
        tree.entry-points."/C=FR/".mtas = { d = 5 }
        tree.entry-points."/ADMD=DBP/C=DE/".mtas = { e = 5 }
    """)
    hops = [route(a) for a in ("/S=x/PRMD=Inria/ADMD=Atlas/C=FR/", ABROAD, "/S=x/ADMD=dbp/C=de/")]
    assert hops == ["c", "d", "e"]


def test_9_2_6_admd_using_the_open_community_for_advertising(routes):
    route = routes(f"""
        tree.open."/ADMD=XYZMail/C=GB/" = {{ all_children_present = true, mtas = {{ xyz = 5 }} }}
        tree.open."{ABC}" = {{}}
        mta.xyz = {{ address = "127.0.0.1:1", requires = ["bilateral-agreement-needed"] }}
    """)
    assert route("/S=x/PRMD=Nobody/ADMD=XYZMail/C=GB/") == "5.1.1"
    assert route(f"/S=x{ABC}") == "5.7.1"
    assert "bilateral agreement is required" in route.answer.text


def test_9_2_7_admd_prmd_gateway(routes):
    route = routes("""
        trees = ["private", "prmd"]
        tree.private."/ADMD=Atlas/C=FR/".mtas = { c = 5 }
        tree.prmd."/ADMD=Atlas/C=FR/".mtas = { a = 5 }
    """)
    assert route(ABROAD, "b") == "c"
    assert route(ABROAD, "e") == "5.7.1"


def test_10_3_faxes_to_germany(routes):
    route = routes(f"""
        [tree.open."{ABC}"]
        mtas = {{ e = 5 }}
        filters = [
            {{ attribute = "X121", weight = 10, node = "fax" }},
            {{ attribute = "X121", regex = "^9262", weight = 5, node = "german-fax" }},
            {{ attribute = "DDA", dda_key = "Desk", regex = "^(sales|help)$", node = "fax" }},
            {{ attribute = "PRMD", node = "fax", weight = 0 }},
        ]
        [target]
        fax.mtas = {{ c = 5 }}
        german-fax.mtas = {{ d = 5 }}
    """)
    assert [route(f"/X121={number}{ABC}") for number in ("926212345", "944926212")] == ["d", "c"]
    assert route(f"/S=Smith{ABC}") == "e"  # PRMD is in the matched part, so its filter is not tried
    desks = ("/DD.desk=HELP", "/DD.desk=helper", "/DD.room=help")
    assert [route(desk + ABC) for desk in desks] == ["c", "e", "e"]


@pytest.mark.parametrize(
    ("action", "with_later_route", "without"),
    [
        ("next-level", "c", "c"),
        ("next-tree-only", "d", "5.1.2"),
        ("next-tree-first", "d", "c"),
        ("stop", "5.1.2", "5.1.2"),
    ],
)
def test_the_failure_actions(routes, action, with_later_route, without):
    route = routes(f"""
        tree.first."/".mtas = {{ c = 5 }}
        tree.first."{ABC}".on_failure = "{action}"
        tree.second."{ZYDECO}".mtas = {{ d = 5 }}
    """)
    assert (route(f"/S=x{ZYDECO}"), route(f"/S=x/O=Other{ABC}")) == (with_later_route, without)


def test_postponed_trees_are_taken_up_from_the_last(routes):
    route = routes(f"""
        tree.first."/".mtas = {{ c = 5 }}
        tree.first."{ABC}".on_failure = "next-tree-first"
        tree.second."/".mtas = {{ d = 5 }}
        tree.second."{ABC}".on_failure = "next-tree-first"
        tree.second."/C=GB/".on_failure = "next-tree-first"
    """)
    assert route(f"/S=x{ABC}") == "d"


def test_equal_weights_share_the_load_and_the_backup_comes_last(routes):
    route = routes(f'tree.open."{ABC}".mtas = {{ e = 10, c = 5, d = 5 }}')
    seen = Counter(route(f"/S=x{ABC}", seed=1_800_000_000_000_000 + 1000 * n) for n in range(400))
    assert seen.keys() == {"c d e", "d c e"} and min(seen.values()) > 160


def test_an_mta_in_the_list_routes_only_to_lower_weights(routes):
    route = routes(f"""
        tree.open."{ABC}".mtas = {{ c = 0, a = 5, d = 5, e = 10 }}
        tree.open."{HOME}".mtas = {{ a = 0, d = 10 }}
    """)
    assert (route(f"/S=x{ABC}"), route(f"/S=x{HOME}", "b"), route(f"/S=x{HOME}")) == ("c", MAIL, "5.1.2")


def test_the_short_form_joins_the_file(routes, gateway):
    gateway.settings["peer"]["c"].update(routes=[ABC, "/"], weight=10)
    route = routes(f"""
        tree.local."{ABC}".mtas = {{ d = 5 }}
        tree.local."/O=Closed{ABC}".non_delivery = {{ text = "gone" }}
    """)
    assert (route(f"/S=x{ABC}"), route(ABROAD), route(f"/S=x/O=Closed{ABC}")) == ("d c", "c", "5.2.1")
    assert route(f"/S=x/O=Gateway{HOME}") == "5.1.2"


def test_aliases(routes):
    route = routes(f"""
        [tree.open]
        "/C=234/".alias = "open:/C=GB/"
        "/PRMD=ABC/ADMD= /C=GB/".alias = "open:{ABC}"
        "{ZYDECO}".mtas = {{ c = 5 }}
        "/PRMD=x/ADMD=loop/C=GB/".alias = "open:/PRMD=y/ADMD=loop/C=GB/"
        "/PRMD=y/ADMD=loop/C=GB/".alias = "open:/PRMD=x/ADMD=loop/C=GB/"
        [mta.c]
        will_route = [{{ recipients = ["{ABC}"], originators = ["{ABC}"] }}]
    """)
    originator = ORAddress.from_text("/S=y/PRMD=abc/ADMD= /C=GB/")
    assert route("/S=x/O=zydeco/PRMD=abc/ADMD= /C=234/", originator=originator) == "c"
    assert route("/S=x/PRMD=x/ADMD=loop/C=GB/") == "5.3.5"


def test_an_access_md_serves_when_no_mta_can(routes):
    route = routes(f"""
        tree.open."{ABC}" = {{ mtas = {{ x25 = 0, c = 5 }}, access = ["open:/ADMD=Atlas/C=FR/"] }}
        tree.open."/ADMD=Atlas/C=FR/".mtas = {{ d = 5 }}
        tree.open."/C=DE/".access = ["round"]
        target.round.access = ["round"]
        mta.x25 = {{ address = "X121+23421920030045", communities = ["int-x25"] }}
        mta.c.max_size = 1000
    """)
    assert (route(f"/S=x{ABC}", size=1000), route(f"/S=x{ABC}", size=1001)) == ("c", "d")
    assert route("/S=x/ADMD=DBP/C=DE/") == "5.3.5"


@pytest.mark.parametrize("copy_mtas", [False, True])
def test_each_mta_that_is_turned_down_has_its_reason(routes, copy_mtas):
    reasons = {
        "smtp": ('protocols = ["smtp"]', "speaks no P1"),
        "x25": ('communities = ["int-x25"]', "no transport community"),
        "small": ("max_size = 10", "no content above 10"),
        "edi": ('content_types = ["35"]', "content type 22"),
        "text": ('eits = ["2.6.3.4.2"]', "information type 2.6.3.4.3"),
        "plain": ('extensions = ["1.2.4"]', "critical extension 1.2.3"),
        "french": ('will_route = [{ originators = ["/C=FR/"] }]', "mTAWillRoute"),
        "picky": (f'will_route = [{{ except_recipients = ["{ZYDECO}"] }}]', "mTAWillRoute"),
        "strong": ('requires = ["strong-authentication"]', "strong-authentication is required"),
        "simple": ('requires = ["simple-authentication"]', "requires a password"),
        "good": ('protocols = ["1984", "smtp"], requires = ["mta-name-present"]', "is accepted"),
    }
    lines = [f'mta.{name} = {{ address = "127.0.0.1:1", {line} }}' for name, (line, _) in reasons.items()]
    lines += [f'tree.open."{ABC}".mtas.{name} = 5' for name in (*reasons, "silent")]
    route = routes("\n".join([*lines, "mta.silent = {}"]), copy_mtas=copy_mtas)
    hops = route(
        f"/S=x{ZYDECO}",
        originator=ORAddress.from_text(f"/S=y{HOME}"),
        size=11,
        content_type=22,
        types=EncodedTypes(BuiltInType.IA5_TEXT | BuiltInType.G3_FACSIMILE),
        extensions=(Extension("1.2.3", None, Criticality.TRANSFER),),
    )
    assert hops == "good"
    for name, (_, reason) in (reasons | {"silent": ("", "has no address")}).items():
        assert any(f"MTA {name} " in note and reason in note for note in route.notes), name
    assert {"french", "picky", "small"} < set(route(f"/S=x{ZYDECO}", is_report=True, size=11).split())


def test_our_own_policy_limits_what_we_relay(routes):
    route = routes("""
        tree.open."/".mtas = { c = 5 }
        mta.a.will_route = [{ recipients = ["/C=GB/"] }]
    """)
    assert (route(f"/S=x{ABC}", "b", relayed=True), route(ABROAD, "b", relayed=True)) == ("c", "5.7.1")
    assert route(ABROAD) == "c"


def test_the_limits_of_users_and_subtrees(routes):
    route = routes(f"""
        [tree.open]
        "{ABC}" = {{ max_size = 100, mtas = {{ c = 5 }} }}
        "{ZYDECO}".mtas = {{ d = 5 }}
        "/S=Edi{ZYDECO}" = {{ supporting_mtas = {{ e = 0 }}, content_types = ["35"] }}
    """)
    assert (route(f"/S=x{ZYDECO}", size=100), route(f"/S=x{ZYDECO}", size=101)) == ("d", "5.3.4")
    assert route.answer.diagnostic == Diagnostic.CONTENT_TOO_LONG
    assert (route(f"/S=Edi{ZYDECO}", content_type=35), route(f"/S=Edi{ZYDECO}", content_type=22)) == (
        "e",
        "5.6.1",
    )


def test_an_organisation_that_is_a_user_does_not_get_its_peoples_mail(routes):
    route = routes(f"""
        tree.open."{ZYDECO}" = {{ supporting_mtas = {{ c = 0 }}, mtas = {{ d = 5 }} }}
        tree.open."/S=Smith{ZYDECO}" = {{ supporting_mtas = {{ e = 0 }} }}
    """)
    assert [route(a + ZYDECO) for a in ("", "/S=Jones", "/DD.desk=1/S=Smith")] == ["c", "d", "e"]


def test_a_bad_address_gets_suggestions(routes):
    route = routes(f"""
        [tree.open]
        "{ZYDECO}" = {{ all_children_present = true, suggest = true }}
        "/I=J/S=Smith{ZYDECO}".supporting_mtas = {{ c = 0 }}
        "/I=P/S=Smith{ZYDECO}".supporting_mtas = {{ c = 0 }}
        "/G=Ann/S=Jones{ZYDECO}".supporting_mtas = {{ c = 0 }}
        "/S=Smith{ZYDECO}" = {{ non_delivery = {{ diagnostic = 1, text = "ambiguous" }}, suggest = true }}
    """)
    assert route(f"/S=Smyth{ZYDECO}") == "5.1.1" and "try J. Smith or P. Smith" in route.answer.text
    assert route(f"/S=Smith{ZYDECO}") == "5.1.4" and "try J. Smith or P. Smith" in route.answer.text
    assert route(f"/S=Zed{ZYDECO}") == "5.1.1" and "try" not in route.answer.text


def test_access_units(routes):
    route = routes(f"""
        tree.open."{ABC}".mtas = {{ b = 5 }}
        [mta.a]
        local_access_units = ["telex"]
        access_units = [
            {{ type = "physical-delivery", mta = "c" }},
            {{ type = "physical-delivery", mta = "d", filter = ["/PD-C=DE/"] }},
            {{ type = "fax", mta = "e" }},
        ]
    """)
    assert route(f"/PD-CODE=1/PD-C=de/PD-PN=Jo{ABC}") == "d c"
    assert route(f"/PD-CODE=1/PD-C=FR/PD-PN=Jo{ABC}") == "c"
    assert (route("/X121=9262123/"), route(f"/X121=9262123{ABC}")) == ("e", "b")
    assert route(f"/T-TY=tlx/X121=8123{HOME}", "b") == MAIL
    assert "this MTA has an access unit for telex" in route.notes


@pytest.mark.parametrize(
    "value", ["a,MHS-O=Zydeco", "a+b", "#1", "(x)", "a\\", "*", "x" * 900, " ", "\0", "é"]
)
def test_no_value_escapes_from_its_name(routed, value):
    text = f"""
        tree.open."{ABC}" = {{ all_children_present = true, suggest = true }}
        tree.open."{ZYDECO}".mtas = {{ c = 5 }}
        tree.open."/O=a,b+c$=d (e){ABC}".mtas = {{ d = 5 }}
        tree.open."/S=Smith{ABC}".supporting_mtas = {{ d = 0 }}
    """
    router = Router(routed(text).config())

    def route(**parts):
        address = ORAddress(**{"country": "GB", "admd": "XYZMail", "prmd": "ABC"} | parts)
        return router.route(ORName(address), MAIL, RoutingQuery())

    assert route(organization="A,b+c=d (e)") == ("d",)
    for failure in (route(organization=value), route(common_name=value)):
        assert failure.status == "5.1.1" and "Smith" not in failure.text
    assert route(country=value).status == "5.1.2"
