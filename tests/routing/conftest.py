import pytest

from tests.support.gateway import Gateway
from tests.support.slapd import Slapd
from x400milter.directory import export
from x400milter.routing.names import parse_name


@pytest.fixture(scope="session")
def slapd(tmp_path_factory):
    with Slapd(tmp_path_factory.mktemp("slapd")) as server:
        yield server


@pytest.fixture
def gateway(tmp_path):
    """The site a. Its peers have no routes of their own, and b may relay to c and d."""
    gateway = Gateway(tmp_path, "a")
    gateway.add_peer("b", routes=[], relay_to=["c", "d"])
    for name in "cde":
        gateway.add_peer(name, routes=[])
    return gateway


@pytest.fixture(params=["file", "slapd"])
def routed(request, gateway):
    """Gives the gateway a route file. For slapd, that is exported, and then the peers and tables go too."""

    def routed(text, copy_mtas=False):
        server = request.getfixturevalue("slapd") if request.param == "slapd" else None
        gateway.base = server.new_base() if server else "o=Zydeco,c=GB"
        (gateway.folder / "routes.toml").write_text(text.replace("BASE", gateway.base))
        gateway.settings["routing"] = {"file": "routes.toml"}
        if server:
            lines = export.ldif(
                gateway.config(), parse_name(gateway.base), pytest.fail, passwords=True, copy_mtas=copy_mtas
            )
            server.add("\n".join(lines))
            gateway.settings.update(
                routing={}, peer={}, mapping={}, ldap={"servers": [server.url], "base": gateway.base}
            )
        return gateway

    return routed
