"""Redirects, directory names and rights, through the agent's queue, on the route file and on slapd."""

import pytest

from tests.support.agent import core, message, name, queued, send_next
from tests.support.environment import until
from tests.support.gateway import prefix
from x400milter.agent.formats.open import open_message
from x400milter.agent.mta.responsibility import share_by_routes
from x400milter.agent.queue.model import MAIL, UNROUTED
from x400milter.asn1 import ber
from x400milter.base.failure import Diagnostic, Failure
from x400milter.link.messages import Item, Submit
from x400milter.routing.names import name_ber, parse_name
from x400milter.x400.address import directory_name
from x400milter.x400.address.model import ORAddress
from x400milter.x400.common import Criticality, Extension, ORName, OtherActions
from x400milter.x400.p1 import mts_extensions as known
from x400milter.x400.p1.apdu import encode_apdu
from x400milter.x400.p1.envelope import Recipient


def at(user):
    return str(name(user).address)


ROUTES = f"""
[tree.main]
"{prefix("b")}".mtas = {{ b = 5 }}
"{prefix("c")}".mtas = {{ c = 5 }}
"{prefix("d")}".mtas = {{ d = 5 }}
"{prefix("e")}".mtas = {{ e = 5 }}
"{at("moved@a")}".redirects = [{{ address = "{at("cat@c")}" }}]
"{at("twice@a")}".redirects = [{{ address = "{at("moved@a")}", reason = "alias" }}]
"{at("home@c")}".redirects = [{{ address = "{at("ann@a")}" }}]
"{at("far@a")}".redirects = [{{ address = "{at("eve@e")}" }}]
"{at("out@a")}".redirects = [{{ address = "/RFC-822=eve(a)other.example/O=Gateway{prefix("a")}" }}]
"{at("ping@a")}".redirects = [{{ address = "{at("pong@a")}" }}]
"{at("pong@a")}".redirects = [{{ address = "{at("PING@a")}" }}]
"{at("team@a")}".redirects = [{{ name = "CN=Team,BASE" }}]
"{at("gone@a")}".non_delivery = {{ reason = 5, diagnostic = 4, text = "left in May" }}
"/O=Sales{prefix("a")}" = {{ all_children_present = true, suggest = true }}
"/I=J/S=Smith/O=Sales{prefix("a")}".supporting_mtas = {{ a = 0 }}

[tree.main."{at("sized@a")}"]
redirects = [
    {{ address = "{at("edi@d")}", content_type = "35" }},
    {{ address = "{at("big@c")}", min_size = 2 }},
]
supporting_mtas = {{ a = 0 }}

[tree.main."{at("strict@d")}"]
redirects = [{{ address = "{at("big@c")}", min_size = 2 }}]
non_delivery = {{ text = "only large messages" }}

[name]
"CN=Cat,BASE".addresses = ["{at("cat@c")}"]
"CN=Dan,OU=Sales,BASE".addresses = ["{at("dan@d")}"]
"CN=Manager,BASE".occupants = ["CN=Dan,OU=Sales,BASE", "CN=Cat,BASE"]
"CN=Team,BASE".members = ["CN=Cat,BASE", "CN=Manager,BASE", "CN=Team,BASE"]
"CN=Old,BASE".members = ["CN=Cat,BASE", "CN=Left,BASE"]
"""
PROHIBITED = (known.RECIPIENT_REASSIGNMENT_PROHIBITED.make(True),)


@pytest.fixture
async def qmgr(routed):
    async with core(routed(ROUTES)) as qmgr:
        await until(lambda: qmgr.router.peers.complete)
        yield qmgr


async def settled(qmgr, apdu, peer="b"):
    await qmgr.accept(encode_apdu(apdu, strict=False), peer)
    await until(lambda: all(hop != UNROUTED for hop, *_ in queued(qmgr)))
    return sorted((hop, address) for hop, _, address in queued(qmgr))


async def reported(qmgr, apdu, peer="b"):
    await settled(qmgr, apdu, peer)
    return (await send_next(qmgr, peer)).recipients[0]


async def test_a_redirect_changes_the_name_the_history_and_the_trace(qmgr):
    sent = message("ann@a", "twice@a")
    assert await settled(qmgr, sent) == [(MAIL, at("ann@a")), ("c", at("cat@c"))]
    out = await send_next(qmgr, "c")
    assert [(r.name, r.number, r.responsible) for r in out.recipients] == [
        (name("ann@a"), 1, False),
        (name("cat@c"), 2, True),
    ]
    history = known.REDIRECTION_HISTORY.get(out.recipients[1].extensions)
    assert [(step.name, step.reason) for step in history] == [(name("twice@a"), 4), (name("moved@a"), 0)]
    assert [element.other_actions for element in out.trace] == [0, OtherActions.REDIRECTED]
    assert [(e.mta, e.other_actions) for e in known.INTERNAL_TRACE.get(out.extensions)] == [
        ("a", OtherActions.REDIRECTED)
    ]
    assert (out.identifier, bytes(out.content)) == (sent.identifier, bytes(sent.content))


async def test_the_report_on_a_redirected_recipient_names_the_intended_one(qmgr):
    await settled(qmgr, message("moved@a"))
    await qmgr.failed(await qmgr.lease("c"), Failure("5.1.1", "unknown"))
    recipient = (await send_next(qmgr, "b")).recipients[0]
    assert (recipient.name, recipient.intended_name) == (name("cat@c"), name("moved@a"))


async def test_filters_choose_among_redirects(qmgr):
    await settled(qmgr, message("sized@a"))
    await settled(qmgr, message("sized@a", text=b"x" * 3000))
    found = await settled(qmgr, message("sized@a", text=b"x" * 3000, content_type=35))
    assert found == [(MAIL, at("sized@a")), ("c", at("big@c")), ("d", at("edi@d"))]


async def test_a_prohibited_redirect_is_not_followed(qmgr):
    found = await settled(qmgr, message("sized@a", text=b"x" * 3000, extensions=PROHIBITED))
    assert found == [(MAIL, at("sized@a"))]
    recipient = await reported(qmgr, message("strict@d", text=b"x" * 3000, extensions=PROHIBITED))
    assert "only large messages" in recipient.supplementary_information


@pytest.mark.parametrize(
    ("recipient", "reason", "diagnostic", "words"),
    [
        ("ping@a", 1, Diagnostic.REDIRECTION_LOOP_DETECTED, "form a loop"),
        ("gone@a", 5, 4, "left in May"),
        ("far@a", 1, Diagnostic.NO_BILATERAL_AGREEMENT, "may not reach the peer e"),
        ("out@a", 1, Diagnostic.NO_BILATERAL_AGREEMENT, "may not reach eve(a)other.example"),
        ("eve@e", 1, Diagnostic.NO_BILATERAL_AGREEMENT, "relaying denied"),
    ],
)
async def test_what_cannot_be_delivered_is_reported(qmgr, recipient, reason, diagnostic, words):
    found = await reported(qmgr, message(recipient))
    assert (found.outcome.reason, found.outcome.diagnostic) == (reason, diagnostic)
    assert words in found.supplementary_information


async def test_a_peer_without_rights_gains_none_from_a_redirect(qmgr):
    found = await reported(qmgr, message("moved@a", sender="dan@d"), "d")
    assert "d may not reach the peer c" in found.supplementary_information


async def test_suggestions_go_into_the_report(qmgr):
    found = await reported(qmgr, message(f"/S=Smith/O=Sales{prefix('a')}"))
    assert "try J. Smith" in found.supplementary_information
    (extension,) = found.extensions
    assert (extension.type, extension.criticality) == ("1.3.6.1.4.1.453.7.3.3.1", 0)
    (alternative,) = ber.children(ber.parse(extension.value))
    address = list(ber.children(alternative))[1]
    read = known.ORIGINATOR_RETURN_ADDRESS.value_of(Extension(13, bytes(address.raw)))
    assert read == ORAddress.from_text(f"/I=J/S=Smith/O=Sales{prefix('a')}")


def by_name(text):
    return Recipient(ORName(ORAddress(), name_ber(parse_name(text))), 1)


async def test_a_recipient_may_be_a_directory_name(qmgr, gateway):
    assert await settled(qmgr, message(by_name(f"CN=cat,{gateway.base}"))) == [("c", at("cat@c"))]
    (recipient,) = (await send_next(qmgr, "c")).recipients
    assert directory_name.to_text(recipient.name.directory_name).startswith("CN=Cat, O=Zydeco")
    assert known.REDIRECTION_HISTORY.get(recipient.extensions)[0].reason == 3


@pytest.mark.parametrize("through_redirect", [False, True])
async def test_each_member_of_a_group_or_role_gets_one_copy(qmgr, gateway, through_redirect):
    recipient = "team@a" if through_redirect else by_name(f"CN=Team,{gateway.base}")
    assert await settled(qmgr, message(recipient)) == [("c", at("cat@c")), ("d", at("dan@d"))]
    assert [r.number for r in (await send_next(qmgr, "d")).recipients] == [1, 2]


async def test_a_member_who_has_left_fails_alone(qmgr, gateway):
    found = await reported(qmgr, message(by_name(f"CN=Old,{gateway.base}")))
    assert "no O/R address for CN=left" in found.supplementary_information
    assert queued(qmgr) == [("c", "ready", at("cat@c"))]


async def test_of_the_nodes_that_hear_a_multicast_only_the_users_own_redirects(qmgr):
    router, config = qmgr.router, qmgr.config
    parcel = open_message("x400", encode_apdu(message("home@c", "moved@a")), config.limits)
    assert share_by_routes(parcel, "b", ["b", "c"], router).ours == [1]


async def test_a_report_follows_a_redirect(qmgr):
    await settled(qmgr, message("gone@a", sender="moved@a"))
    assert (await send_next(qmgr, "c")).destination == name("cat@c")


async def test_mail_is_resolved_through_redirects_and_may_come_home(qmgr):
    router = qmgr.router
    answers = [router.resolve(mailbox) for mailbox in ("home@c.example", "strict@d.example")]
    assert [answer.peer for answer in answers] == [MAIL, UNROUTED]
    await qmgr.submit(
        Submit((Item("x400", b"1"),), message_id="<1@a>"), [encode_apdu(message("home@c", sender="al@a"))]
    )
    assert (await send_next(qmgr, MAIL)).recipients[0].name == name("ann@a")
    labelled = qmgr.select("SELECT message_id FROM messages")
    assert labelled == [("<1@a>",)] * 2  # so that `track` finds the copy


async def test_a_recipient_without_a_1984_form_fails_alone(gateway, routed):
    gateway.settings["peer"]["c"]["mode"] = "1984"
    awkward = Recipient(name("odd@c"), 2, extensions=(Extension("1.2.3", None, Criticality.DELIVERY),))
    async with core(routed(ROUTES)) as qmgr:
        assert (await reported(qmgr, message("cat@c", awkward))).name == name("odd@c")
        assert [r.name for r in (await send_next(qmgr, "c")).recipients if r.responsible] == [name("cat@c")]
