"""A short run of `make chaos`, and what it excuses."""

from types import SimpleNamespace

import pytest

from chaos.excuses import Copy, Excuses
from chaos.run import run


@pytest.mark.timeout(480)
@pytest.mark.parametrize(("shared", "seconds"), [(False, 25), (True, 12)], ids=["sqlite", "postgresql"])
def test_every_message_is_accounted_for(tmp_path, capsys, shared, seconds):
    summary, wrongs = run(tmp_path, seconds, 30 * seconds, faults=2 * seconds, seed=2156, shared=shared)
    with capsys.disabled():
        print(f"\n{summary}")
    assert wrongs == []


class Host:
    """Its relay has had mails from these generations of workers."""

    def __init__(self, *generations):
        self.relay = SimpleNamespace(received=[SimpleNamespace(generation=each) for each in generations])


def covered(excuses, host, places):
    """Those that may have come a second time, as the host's last mail."""
    return [at for at in places if excuses.cover([Copy(host, at), Copy(host, -1)], 1)]


def test_a_dead_worker_excuses_only_as_many_of_its_last_deliveries_as_it_can_have_held():
    host, other, excuses = Host(*[0] * 50, *[1] * 50), Host(*[0] * 100), Excuses()
    excuses.note_dead_workers(host, 0, 1)
    assert covered(excuses, other, range(100)) == []
    assert covered(excuses, host, range(100)) == list(range(38, 46))


def test_a_dead_agent_excuses_nothing_unless_a_worker_dies_with_it():
    host, alone, both = Host(*[0] * 50, *[1] * 50), Excuses(), Excuses()
    alone.note_dead_agent(host, 48)
    both.note_dead_agent(host, 48)
    both.note_dead_workers(host, 0, 1)
    assert covered(alone, host, range(100)) == []
    assert covered(both, host, range(100)) == list(range(29, 46))


def test_one_death_does_not_excuse_a_third_copy():
    host, excuses = Host(0, 1, 1), Excuses()
    excuses.note_dead_workers(host, 0, 1)
    assert not excuses.cover([Copy(host, at) for at in range(3)], 1)
