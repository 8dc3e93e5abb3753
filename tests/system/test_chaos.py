"""Half a minute of `make chaos`."""

import pytest

from chaos.run import run


@pytest.mark.timeout(480)
def test_every_message_is_accounted_for(tmp_path, capsys):
    summary, wrongs = run(tmp_path, seconds=30, messages=900, faults=60, seed=2156)
    with capsys.disabled():
        print(f"\n{summary}")
    assert wrongs == []
