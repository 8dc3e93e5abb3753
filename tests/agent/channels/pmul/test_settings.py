import json

import pytest

from tests.support.gateway import Gateway
from tests.support.multicast import join, loopback_link
from x400milter.agent.channels.pmul.nodes import Nodes
from x400milter.agent.mta.router import Router
from x400milter.base.errors import ConfigError


@pytest.fixture
def a(tmp_path):
    return join(Gateway(tmp_path, "a"), loopback_link(), "bc")


@pytest.mark.parametrize(
    ("table", "change", "problem"),
    [
        ("pmul", {"group": "10.0.0.1"}, "pmul.group: 10.0.0.1 is not a multicast address"),
        ("pmul", {"interface": "eth0"}, "pmul.interface: 'eth0' is not four numbers"),
        ("b", {"routes": ["/C=GB/"]}, "a MULE peer has mail domains"),
        ("b", {"routes": ["a.example"]}, "is in mail.domains"),
        ("b", {"protocol": "p1-pmul"}, "b.example is a mail domain"),
        ("b", {"node_id": "192.0.2.1"}, "this node has it already"),
        ("c", {"node_id": "192.0.2.2"}, "b has it already"),
        ("b", {"address": "ship.example"}, "must be an IPv4 address"),
        ("b", {"password": "x"}, "secure the link beneath"),
    ],
)
def test_a_mistake_is_named(a, table, change, problem):
    (a.settings if table == "pmul" else a.settings["peer"])[table] |= change
    with pytest.raises(ConfigError) as raised:
        a.config()
    assert problem in str(raised.value)


def test_a_node_may_send_from_another_address_than_its_identifier(a):
    ship = {"protocol": "mule", "node_id": "192.0.2.2", "address": "127.0.0.2", "routes": ["ship.example"]}
    a.settings["peer"] = {"ship": ship}
    a.add_peer("partner")
    peers = Nodes(a.config())
    assert peers.hosts == {peers.ids["ship"]: "127.0.0.2"}


def test_the_narrowest_domain_wins_and_the_catch_all_yields_to_x400(a):
    a.settings["peer"]["b"]["routes"] = ["Ship.Navy.Example", "*"]
    a.settings["peer"]["c"]["routes"] = [".navy.example"]
    a.add_peer("d")
    router = Router(a.config())
    domains = ("ship.NAVY.example", "tug.navy.example", "navy.example", "d.example")
    found = [router.resolve(f"x@{domain}") for domain in domains]
    assert [(each.peer, each.form) for each in found] == [
        ("b", "mule"),
        ("c", "mule"),
        ("b", "mule"),
        ("d", "x400"),
    ]
    assert router.resolve("x@a.example").status == "5.4.6"


def test_silence_can_be_ordered_before_the_agent_starts(a):
    a.write()
    assert a.run("emcon", "on").returncode == 0
    assert json.loads(a.run("emcon", "on", "c", "--json").stdout) == {
        "silent": True,
        "peers": {"b": False, "c": True},
    }
    assert "there is no P_Mul peer z" in a.run("emcon", "on", "z").stderr
