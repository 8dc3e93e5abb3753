"""Real agents whose routes and peers are all in one directory."""

import contextlib
import json
import smtplib

import pytest

from tests.support.agent import core, message, queued, send_next
from tests.support.agent import name as or_name
from tests.support.environment import until, wait_for
from tests.support.gateway import Gateway
from tests.support.slapd import Slapd, entry
from tests.support.smtp_sink import SmtpSink
from x400milter.agent.mta.router import Router
from x400milter.agent.queue.model import MAIL, UNROUTED
from x400milter.routing.query import RoutingQuery
from x400milter.x400.p1.apdu import encode_apdu

BASE = "o=Community,c=GB"
TREE = f"cn=Routes,{BASE}"


def mta(name):
    return f"cn={name},cn=MTAs,{BASE}"


def agreement_name(ours, theirs):
    return "distinguishedNameTableKey=" + mta(theirs).replace(",", "\\,") + f",cn=Agreements,{mta(ours)}"


def agreement(ours, theirs, **attributes):
    """Each direction of calling has passwords of its own."""

    def logins(caller, called):
        request, response = (
            {"name": n, "password": f"{n} when {caller} calls {called}"} for n in (caller, called)
        )
        return json.dumps({"request": request, "response": response})

    credentials = {
        "initiatingRTSCredentials": logins(ours, theirs),
        "respondingRTSCredentials": logins(theirs, ours),
    }
    return entry(agreement_name(ours, theirs), "mTABilateralTableEntry", **credentials | attributes)


def route(site, **weights):
    infos = [json.dumps({"name": mta(name), "weight": weight}) for name, weight in weights.items()]
    return entry(f"PRMD={site},ADMD=\\20,c=GB,{TREE}", "pRMD", "routingInformation", mTAInfo=infos)


@pytest.fixture
def community(tmp_path):
    """Gives the server, a sink, and a function that makes a gateway with an entry and no peers."""
    with contextlib.ExitStack() as stack:
        server, sink = stack.enter_context(Slapd(tmp_path / "slapd")), stack.enter_context(SmtpSink())
        server.add(
            entry(BASE, "organization")
            + entry(f"cn=MTAs,{BASE}", "applicationProcess")
            + entry(TREE, "routingTreeRoot")
            + entry(f"c=GB,{TREE}", "mHSCountry")
            + entry(f"ADMD=\\20,c=GB,{TREE}", "aDMD")
        )

        def gateway(name, **attributes):
            made = stack.enter_context(Gateway(tmp_path, name, sink.port))
            made.settings["ldap"] = {"servers": server.url, "base": BASE, "cache": 1}
            table = f"cn=Agreements,{mta(name)}"
            usual = {
                "x400milterAddress": f"127.0.0.1:{made.p1_port}",
                "routingTreeList": TREE,
                "bilateralTable": table,
            }
            server.add(entry(mta(name), "mTA", **usual | attributes) + entry(table, "table"))
            return made

        yield server, sink, gateway


def send(gateway, recipient, text):
    with smtplib.LMTP("127.0.0.1", gateway.lmtp_port, local_hostname="test") as client:
        client.sendmail(f"sam@{gateway.domain}", [recipient], f"Subject: test\r\n\r\n{text}\r\n")


def test_three_agents_relay_and_the_backup_takes_over(community):
    server, sink, gateway = community
    a, b, c = map(gateway, "abc")
    # c's mail goes through b by preference. Its own listener is the backup, so each has a tree of its own.
    server.add(route("c", b=5, c=10) + entry(f"cn=Inner,{BASE}", "routingTreeRoot", mTAInfo=mta("c")))
    for name in "bc":
        server.replace(mta(name), "routingTreeList", f"cn=Inner,{BASE}")
    for ours, theirs in ("ab", "ac", "bc", "cb", "ca"):
        server.add(agreement(ours, theirs))
    server.add(agreement("b", "a", x400milterRelayTo=mta("c")))
    a.start(), b.start("agent"), c.start()

    send(a, "cat@c.example", "by way of b")
    assert b"mta b in" in sink.wait_for("by way of b")[0].content.replace(b'"', b"")
    assert "bound and released" in a.run("ping", "b").stdout

    b.stop()
    send(a, "cat@c.example", "by the backup")
    assert b"mta b in" not in sink.wait_for("by the backup")[0].content.replace(b'"', b"")
    wait_for(lambda: not a.queue() and "transferred to c" in a.log(), "the transfer to c to be recorded")


def test_mail_survives_a_restart_without_the_directory_and_is_then_polled(community):
    server, sink, gateway = community
    a = gateway("a", mTAsAllowedToPoll=mta("c"))
    c = gateway("c", x400milterAddress=[], polledMTAs=json.dumps({"mta": mta("a"), "minutes": 0.01}))
    server.add(route("c", c=0) + agreement("a", "c") + agreement("c", "a"))
    send(a.start(), "cat@c.example", "an invoice")
    wait_for(lambda: [m for m in a.queue() if m.recipients[0].peer == "c"], "the mail to be routed")

    server.stop()
    a.stop()
    a.start("agent")
    (recipient,) = wait_for(
        lambda: [r for m in a.queue() for r in m.recipients if r.last_error], "a deferral"
    )
    assert recipient.peer == UNROUTED and "the directory cannot be read" in recipient.last_error

    server.start()
    c.start()
    assert sink.wait_for("an invoice")[0].recipients == ["cat@c.example"]


async def test_rights_come_only_from_our_own_agreement_and_follow_it(community):
    server, _, gateway = community
    a, _, _ = gateway("a"), gateway("b"), gateway("c")
    server.add(route("b", b=0) + route("c", c=0) + agreement("a", "b"))
    async with core(a) as qmgr:
        await until(lambda: "b" in qmgr.config.peer)
        await qmgr.accept(encode_apdu(message("cat@c")), "b")
        assert "relaying denied" in (await send_next(qmgr, "b")).recipients[0].supplementary_information
        # An MTA without an agreement can be called, but may not call.
        assert qmgr.router.peers.get("c").as_caller() is None

        server.replace(agreement_name("a", "b"), "x400milterRelayTo", "c")
        server.replace(agreement_name("a", "b"), "x400milterOriginator", "/PRMD=b/ADMD= /C=GB/")
        await until(lambda: qmgr.config.peer["b"].originators)
        await qmgr.accept(encode_apdu(message("cat@c", sender="forged@d")), "b")
        assert "may not send mail" in (await send_next(qmgr, "b")).recipients[0].supplementary_information
        await qmgr.accept(encode_apdu(message("cat@c")), "b")
        await until(lambda: [hop for hop, *_ in queued(qmgr)] == ["c"])

        server.replace(f"PRMD=c,ADMD=\\20,c=GB,{TREE}", "mTAInfo", mta("a"))
        server.admin().delete_s(f"cn=Agreements,{mta('c')}")
        server.admin().delete_s(mta("c"))
        assert "no route" in (await send_next(qmgr, "b")).recipients[0].supplementary_information


def test_an_agreement_gives_a_peer_its_settings(community, caplog):
    server, _, gateway = community
    a = gateway("a", responderAuthenticationRequirements="network-address", initiatorP1Mode="twa")
    for name in "bcd":
        gateway(name, responderP1Mode="twa")
    settings = ["window = 3", 'profile.attachments = "bp14"']
    server.add(
        agreement(
            "a", "b", callingPresentationAddress="Internet-RFC-1006=127.0.0.9", x400milterSetting=settings
        )
    )
    server.add(agreement("a", "c") + agreement("a", "d", x400milterSetting='password_file = "x"'))
    peers = Router(a.config()).peers.in_directory()
    b = peers["b"]
    assert (b.window, b.profile.attachments, b.dialogue, b.may_pull()) == (3, "bp14", "two-way", False)
    assert [str(source) for source in b.as_caller().sources] == ["127.0.0.9/32"]
    assert (b.our_password.reveal(), b.as_caller().our_password.reveal()) == (
        "a when a calls b",
        "a when b calls a",
    )
    assert peers["c"].as_caller() is None
    assert "d" not in peers and "cannot set password_file" in caplog.text


@pytest.mark.parametrize(
    "fault", [{"responderP1Mode": "two-way"}, {"initiatingRTSCredentials": '{"request": "hunter2"}'}]
)
def test_a_malformed_agreement_defers(community, fault):
    server, _, gateway = community
    a, _ = gateway("a"), gateway("b", responderAuthenticationRequirements="simple-authentication")
    server.add(route("b", b=0) + agreement("a", "b", **fault))
    failure = Router(a.config()).route(or_name("bob@b"), MAIL, RoutingQuery())
    assert failure.status == "4.4.3" and next(iter(fault)) in failure.text and "hunter2" not in failure.text


def test_an_agreement_names_peers_in_any_case(community):
    server, _, gateway = community
    a, _, _ = gateway("a"), gateway("b"), gateway("c")
    a.add_peer("Depot", routes=["/PRMD=d/ADMD= /C=GB/"])
    server.add(route("c", c=0) + agreement("a", "b", x400milterRelayTo=["C", "depot"]))
    router = Router(a.config())
    assert [router.route(or_name(to), "b", RoutingQuery()) for to in ("cat@c", "dan@d")] == [
        ("c",),
        ("Depot",),
    ]


def test_a_caller_is_told_to_come_back_until_the_directory_has_been_read(community, tmp_path):
    server, _, gateway = community
    a, _ = gateway("a"), gateway("b")
    server.add(agreement("a", "b"))
    b = Gateway(tmp_path / "caller", "b")

    def ping(password):
        b.add_peer("a", a.p1_port, password="a when b calls a", our_password=password)
        b.write()
        result = b.run("ping", "a")
        return result.stdout + result.stderr

    server.stop()
    a.start("agent")
    assert "busy" in ping("b when b calls a")
    server.start()
    wait_for(lambda: "bound and released" in ping("b when b calls a"), "the agreement to be read")
    assert "busy" not in (refusal := ping("wrong")) and "bound and released" not in refusal


async def test_a_peer_that_moves_into_the_directory_is_no_stranger_meanwhile(community):
    server, _, gateway = community
    a, _ = gateway("a"), gateway("b")
    server.add(agreement("a", "b"))
    with_directory = Router(a.config())
    del a.settings["ldap"]
    a.add_peer("b")
    async with core(a) as qmgr:
        qmgr.reconfigure(with_directory)
        peers = qmgr.router.peers
        assert not peers.complete and "b" not in peers.config.peer
        await until(lambda: peers.complete)
        assert peers.config.peer["b"].as_caller()
