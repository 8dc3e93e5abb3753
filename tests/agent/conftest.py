import pytest

from tests.support.agent import core
from tests.support.gateway import Gateway
from x400milter.runtime import service


@pytest.fixture
def gateway(tmp_path, store):
    """The site a, whose peer b may relay to its peers c and d."""
    gateway = Gateway(tmp_path, "a", store=store)
    gateway.add_peer("b", relay_to=["c", "d"])
    gateway.add_peer("c")
    gateway.add_peer("d")
    return gateway


@pytest.fixture
async def qmgr(gateway):
    async with core(gateway) as qmgr:
        yield qmgr


@pytest.fixture
def config(gateway):
    """With its state folder made."""
    service.state_dir(config := gateway.config())
    return config
