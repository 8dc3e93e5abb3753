import json
import re
import signal
import sys
from datetime import UTC, datetime

import pytest
from click.testing import CliRunner

from tests.support.agent import core, queued
from tests.support.environment import ROOT, free_port, wait_for
from tests.support.gateway import prefix
from x400milter.cli.root import root
from x400milter.link.client import AgentLink
from x400milter.mail.mule import read_payload, write_stored

ROUTES = f"""
tree.main."{prefix("c")}".mtas = {{ small = 0, c = 5, d = 10 }}
mta.small = {{ address = "127.0.0.1:1", max_size = 100 }}
"""


def run(gateway, *arguments):
    return CliRunner().invoke(root, [*arguments, "-c", str(gateway.write())], catch_exceptions=False)


@pytest.mark.parametrize("address", ["cat@c.example", f"/S=cat{prefix('c')}", "C=gb; A= ; P=C; S=cat"])
def test_route_names_the_peer_and_then_explains(routed, address):
    lines = run(routed(ROUTES), "route", "--size", "101", address).stdout.splitlines()
    assert lines[0] == "c" and lines[-1].endswith(": d")
    steps = "\n".join(lines).lower()
    assert "tree main\n" in steps and "node prmd=c,admd=\\20,c=gb,cn=main," in steps
    assert "the mta small is turned down: it takes no content above 100 octets" in steps


def test_json_and_exit_codes(routed):
    gateway = routed(ROUTES)
    found = json.loads(run(gateway, "route", "--json", "cat@c.example").stdout)
    assert (found["peer"], found["backups"], found["failure"]) == ("small", ["c", "d"], None)
    result = run(gateway, "route", "dan@d.example")
    assert (result.exit_code, result.stdout) == (65, "") and "no route to" in result.stderr
    result = run(gateway, "route", "--json", "--peer", "e", "cat@c.example")
    assert (result.exit_code, json.loads(result.stdout)["failure"]["status"]) == (65, "5.7.1")
    assert run(gateway, "route", f"/S=ann{prefix('a')}").stdout.startswith("(mail)\n")
    assert run(gateway, "route", "nonsense").exit_code == 65


def test_an_unreachable_directory_fails_route_but_not_config_check(gateway):
    gateway.settings["ldap"] = {"servers": f"ldap://127.0.0.1:{free_port()}", "base": "c=GB"}
    result = run(gateway, "route", "cat@c.example")
    assert result.exit_code == 75 and "the directory cannot be read" in result.stderr
    assert run(gateway, "config", "check").exit_code == 0


def test_without_python_ldap_only_an_ldap_setting_fails(gateway, monkeypatch):
    monkeypatch.setitem(sys.modules, "ldap", None)
    monkeypatch.delitem(sys.modules, "x400milter.directory.ldap_client", raising=False)
    gateway.settings["peer"]["c"]["routes"] = ["/"]
    assert run(gateway, "route", "cat@c.example").stdout.startswith("c\n")
    assert "dn: CN=local,CN=Trees,C=GB" in run(gateway, "export", "ldif", "--base", "c=GB").stdout
    gateway.settings["ldap"] = {"servers": "ldap://127.0.0.1", "base": "c=GB"}
    result = run(gateway, "config", "check")
    assert result.exit_code == 78 and result.stderr.count("x400milter[ldap]") == 1


def test_passwords_are_exported_only_on_request(gateway):
    result = run(gateway, "export", "ldif", "--base", "c=GB")
    assert "secret" not in result.output and "--passwords" in result.stderr
    assert "b-secret" in run(gateway, "export", "ldif", "--base", "c=GB", "--passwords").stdout


def check(gateway, data):
    (gateway.folder / "routes.toml").write_bytes(data)
    gateway.settings["routing"] = {"file": "routes.toml"}
    return run(gateway, "config", "check")


def test_config_check_lists_every_problem_of_the_route_file(gateway):
    result = check(gateway, b'tree.t."/".mta = { c = 5 }\ntree.t."/C=GB/".mtas = { c = 21 }')
    assert result.exit_code == 78 and "did you mean mtas?" in result.stderr and "<= 20" in result.stderr
    faults = {
        'trees = ["t", "u"]': "there is no tree u",
        'tree.t."/C=FR/".mtas = { cc = 5 }': "there is no peer or MTA cc",
        'tree.t."/C=fr/".mtas = { c = 5 }': "is the same node as /C=FR/",
        'tree.t."/O=x/".mtas = { c = 5 }': "start with the country",
        'tree.t."/C=DE/".access = ["nowhere"]': "there is no nowhere",
        'tree.t."/C=IT/".filters = [{ attribute = "S", regex = "(a", node = "t:/" }]': "lacks a )",
        'tree.t."/C=ES/".filters = [{ attribute = "colour", node = "t:/" }]': "is not an attribute",
        'tree.t."/C=NL/".redirects = [{ min_size = 1 }]': "needs an address or a name",
        'tree.t."/C=BE/".alias = "t:/C=DE/"\ntree.t."/ADMD=x/C=BE/" = {}': "lies below an alias",
        'tree.t."/C=SE/".content_types = ["ipm"]': "'ipm' is not a number, such as 22, or",
        'mta.d.eits = ["2"]': "'2' is not an object identifier",
        'tree.t."/C=NO/".redirects = [{ name = "CN=x", eit = "g3" }]': "'g3' is not an object identifier",
        'mta.c.address = "127.0.0.1"': "[peer.c] says how to reach it",
        'mta.z.address = "no such host"': "is not HOST",
    }
    problems = check(gateway, "\n".join(faults).encode()).stderr.splitlines()
    assert len(problems) == len(faults) and all("routes.toml" in problem for problem in problems)
    assert all(any(words in problem for problem in problems) for words in faults.values())


def test_nodes_that_say_the_same_keep_their_own_problems_and_neighbours(gateway):
    wrong = check(gateway, b'[tree.t]\n"/C=FR/".mtas = { c = 21 }\n"/C=DE/".mtas = { c = 21 }').stderr
    assert "/C=FR/" in wrong and "/C=DE/" in wrong
    node = "{ all_children_present = true, suggest = true }"
    users = '"/S=Smith/ADMD=x/C=GB/".supporting_mtas.c = 0\n"/S=Smyth/ADMD=y/C=GB/".supporting_mtas.c = 0'
    check(gateway, f'[tree.t]\n"/ADMD=x/C=GB/" = {node}\n"/ADMD=y/C=GB/" = {node}\n{users}'.encode())
    assert "try Smith:" in run(gateway, "route", "/S=Smit/ADMD=x/C=GB/").stderr
    assert "try Smyth:" in run(gateway, "route", "/S=Smit/ADMD=y/C=GB/").stderr


def test_a_directory_name_of_endless_depth_is_refused_unread(routed):
    result = run(routed(ROUTES), "route", "--directory-name", ",".join(["OU=x"] * 20_000))
    assert result.exit_code == 65 and "has no O/R address" in result.stderr and len(result.stderr) < 2000


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_the_route_file_loads_as_an_editor_saved_it(gateway, encoding):
    assert check(gateway, ROUTES.replace("\n", "\r\n").encode(encoding)).exit_code == 0
    assert run(gateway, "route", "cat@c.example").stdout.startswith("small\n")


def test_the_manuals_route_file_works(gateway):
    blocks = re.findall(r"```toml\n(.*?)```", (ROOT / "docs/routing.md").read_text(), re.S)
    gateway.settings["gateway"]["mta_name"] = "gw"
    assert check(gateway, next(b for b in blocks if b.startswith("trees")).encode()).exit_code == 0
    assert run(gateway, "route", "/S=x/PRMD=ABC/ADMD=XYZMail/C=GB/").stdout.startswith("abc\n")
    by_name = run(gateway, "route", "--directory-name", "--size", "6000000", "CN=Help Desk,O=Zydeco,C=GB")
    assert by_name.stdout.startswith("admd\n") and "redirected to /S=Archive/" in by_name.stdout


async def test_routes_peers_and_tables_reload_and_a_bad_file_changes_nothing(gateway):
    routes, table = gateway.folder / "routes.toml", gateway.folder / "domain-to-or.txt"
    routes.write_text(ROUTES)
    gateway.settings["routing"] = {"file": "routes.toml"}

    def reload(words, count):
        gateway.write()
        gateway.processes["agent"].send_signal(signal.SIGHUP)
        wait_for(lambda: gateway.log().count(words) == count, words)

    with gateway.start("agent"):
        async with AgentLink(gateway.config()) as link:
            assert (await link.resolve("x@new.example")).status == "5.1.2"
            gateway.add_peer("new", routes=[])
            table.write_text("new.example#PRMD$new.ADMD$ .C$GB#\n")
            good = f'tree.main."{prefix("new")}".mtas = {{ new = 5 }}'
            routes.write_text(good)
            reload("reloaded", 1)
            assert (await link.resolve("x@new.example")).peer == "new"
            routes.write_text(good.replace("new = 5", "old = 5"))
            reload("stays in force", 1)
            routes.write_text("")
            table.write_text("nonsense\n")
            reload("stays in force", 2)
            assert (await link.resolve("x@new.example")).peer == "new"


@pytest.mark.parametrize(
    ("relay_to", "recipient", "hop"),
    [(["boat"], "x@boat.example", "boat"), ([], "x@a.example", "(mail)"), ([], "x@boat.example", None)],
)
async def test_route_agrees_with_the_agent_about_a_mule_peers_mail(gateway, relay_to, recipient, hop):
    gateway.settings["pmul"] = {"node_id": "192.0.2.1"}
    for number, name in enumerate(("ship", "boat"), 2):
        node = {"protocol": "mule", "node_id": f"192.0.2.{number}", "routes": [f"{name}.example"]}
        gateway.settings["peer"][name] = node | {"relay_to": relay_to}
    assert json.loads(run(gateway, "route", "--json", "--peer", "ship", recipient).stdout)["peer"] == hop
    now = datetime.now(UTC)
    payload = read_payload(f"<sam@ship.example>\r\n<{recipient}>\r\n\r\n\r\nAhoy.\r\n".encode(), now)
    async with core(gateway) as qmgr:
        await qmgr.accept(write_stored(payload, now), "ship", "mule")
        assert [peer for peer, *_ in queued(qmgr)] == [hop or "ship"]  # or else its bounce


def test_route_holds_a_peer_to_its_originators(gateway):
    gateway.add_peer("b", originators=[prefix("b")])
    answers = [
        run(gateway, "route", "--peer", "b", "--from", f"x@{d}.example", "ann@a.example") for d in "bc"
    ]
    assert answers[0].stdout.startswith("(mail)\n")
    assert "b may not send mail from" in answers[1].stderr
