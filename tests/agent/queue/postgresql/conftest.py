import pytest

from x400milter.agent.queue.postgresql import session
from x400milter.agent.queue.postgresql import store as postgresql_store


@pytest.fixture
def store():
    return "postgresql"


@pytest.fixture(autouse=True)
def quick_leases(monkeypatch):
    monkeypatch.setattr(session, "LEASE_SECONDS", 2.0)
    monkeypatch.setattr(session, "_BEAT_SECONDS", 0.1)
    monkeypatch.setattr(postgresql_store, "_JOIN_AGAIN_SECONDS", 0.05)
