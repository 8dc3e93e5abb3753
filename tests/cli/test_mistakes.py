"""A user's mistake gets its cause, and never a traceback."""

import os
import signal
import subprocess

import pytest

from tests.support.agent import message
from tests.support.environment import COMMAND
from tests.support.gateway import Gateway
from x400milter.x400.p1.apdu import encode_apdu


@pytest.fixture
def shell(tmp_path):
    gateway = Gateway(tmp_path, "a")
    gateway.add_peer("partner")
    environment = os.environ | {"X400MILTER_CONFIG": str(gateway.write()), "X": COMMAND}
    (tmp_path / "order.p1").write_bytes(encode_apdu(message("bob@b")))

    def run(line):
        done = subprocess.run(
            f'"$X" {line}', shell=True, cwd=tmp_path, env=environment, capture_output=True, encoding="latin-1"
        )
        assert "Traceback" not in done.stderr
        return done

    run.environment = environment
    return run


@pytest.mark.parametrize(
    ("line", "code", "said"),
    [
        ("track --since 13.1.2026", 2, "is not a time such as 2026-01-13"),
        ("track --since 1h --until 2h", 2, "--until is earlier than --since"),
        ("stauts", 2, "did you mean status?"),
        ("-c x.toml status", 2, "-c goes after the command"),
        ("queue list --peer partnr", 0, "has no peer 'partnr'; did you mean partner?"),
        ("keys missing/key", 74, "x400milter: missing/key: No such file or directory\n"),
        ("--help >/dev/full", 74, "x400milter: No space left on device\n"),
        ("convert to-mail order.p1 >/dev/full", 74, "No space left on device\n"),
        ("status >&-", 69, ""),
        ("pipe -f a@a.example b@b.example </dev/null >/dev/full", 75, ""),
    ],
)
def test_the_cause_is_named(shell, line, code, said):
    done = shell(line)
    assert (done.returncode, said in done.stderr) == (code, True), done.stderr


def test_a_tree_is_drawn_in_ascii_where_the_locale_has_no_lines(shell):
    shell.environment["PYTHONIOENCODING"] = "latin-1"
    assert "\n|- identifier: " in shell("inspect order.p1").stdout


def test_ctrl_c_ends_a_command_quietly(tmp_path):
    os.mkfifo(tmp_path / "slow")
    with (
        subprocess.Popen([COMMAND, "status", "-c", tmp_path / "slow"], stderr=subprocess.PIPE) as process,
        open(tmp_path / "slow", "w"),  # returns once the command has opened its end
    ):
        process.send_signal(signal.SIGINT)
        assert (process.wait(60), process.stderr.read()) == (130, b"")
