import subprocess

import pytest

from tests.support.environment import COMMAND, ROOT, program


@pytest.mark.parametrize("unit", ["x400milter.service", "x400milter@agent.service"])
def test_systemd_finds_no_fault_and_little_exposure(tmp_path, unit):
    for file in (ROOT / "systemd").iterdir():
        (tmp_path / file.name).write_text(file.read_text().replace("/usr/local/bin/x400milter", COMMAND))
    for check in (["verify"], ["security", "--offline=true", "--threshold=20"]):
        done = subprocess.run(
            [program("systemd-analyze"), *check, tmp_path / unit], capture_output=True, text=True
        )
        assert (done.returncode, done.stderr) == (0, ""), done.stdout
