"""A short run of `make chaos`."""

import pytest

from chaos.run import run


@pytest.mark.timeout(480)
@pytest.mark.parametrize(("shared", "seconds"), [(False, 25), (True, 12)], ids=["sqlite", "postgresql"])
def test_every_message_is_accounted_for(tmp_path, capsys, shared, seconds):
    summary, wrongs = run(tmp_path, seconds, 30 * seconds, faults=2 * seconds, seed=2156, shared=shared)
    with capsys.disabled():
        print(f"\n{summary}")
    assert wrongs == []
