import re
import subprocess

import pytest

from tests.support.environment import COMMAND, ROOT, program
from x400milter.cli.setup.upgrade import site_lines


@pytest.mark.parametrize("unit", ["x400milter.service", "x400milter@agent.service"])
def test_systemd_finds_no_fault_and_little_exposure(tmp_path, unit):
    (command := tmp_path / "x400milter").symlink_to(COMMAND)  # whose own path may hold spaces and quotes
    for file in (ROOT / "systemd").iterdir():
        (tmp_path / file.name).write_text(file.read_text().replace("/usr/local/bin/x400milter", str(command)))
    for check in (["verify"], ["security", "--offline=true", "--threshold=20"]):
        done = subprocess.run(
            [program("systemd-analyze"), *check, tmp_path / unit], capture_output=True, text=True
        )
        assert (done.returncode, done.stderr) == (0, ""), done.stdout


def test_no_unit_stops_another_and_each_refuses_to_start_beside_its_rival():
    both, alone = (
        (ROOT / "systemd" / name).read_text() for name in ("x400milter.service", "x400milter@.service")
    )

    def marks(unit, *instances):
        (folder,) = re.findall(r"(?m)^RuntimeDirectory=(.*)", unit)
        return [f"/run/{folder.replace('%i', instance)}" for instance in instances]

    assert not re.search(r"(?m)^Conflicts", both + alone)
    assert re.findall(r"(?m)^AssertPathExists=!(.*)", alone) == marks(both, "")
    assert re.findall(r"(?m)^AssertPathExists=!(.*)", both) == marks(alone, "agent", "engine")


def test_an_upgrade_keeps_what_the_site_had_in_its_unit_and_nothing_else():
    new = (ROOT / "systemd/x400milter.service").read_text()
    old = new.replace("WatchdogSec=300\n", "").replace(" --warn-only", "")
    assert list(site_lines(old, new)) == []
    old = old.replace("/etc/x400milter/x400milter.toml", "'/srv/a b.toml'")
    assert list(site_lines(old.replace("ProtectHome=yes", "ProtectHome=read-only\nNice=5"), new)) == [
        "ExecStart=",
        "ExecReload=",
        "ExecStart=/usr/local/bin/x400milter serve -c '/srv/a b.toml'",
        "ExecReload=/usr/local/bin/x400milter config check --warn-only -c '/srv/a b.toml'",
        "ExecReload=/bin/kill -HUP $MAINPID",
        "ProtectHome=read-only",
        "Nice=5",
    ]
