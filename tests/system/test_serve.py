import os
import signal
import socket
from pathlib import Path

from tests.support.environment import wait_for
from tests.support.gateway import Gateway
from tests.support.letters import hand_over, letter


def children(pid):
    """By command."""
    pids = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    lines = {int(child): Path(f"/proc/{child}/cmdline").read_text().split("\0") for child in pids}
    return {line[-4]: child for child, line in lines.items() if len(line) > 4}


def test_serve_restarts_a_child_and_stops_both_on_sigterm(tmp_path):
    with Gateway(tmp_path, "a") as a:
        a.add_peer("b")
        pid = a.start("serve").processes["serve"].pid
        assert sorted(children(pid)) == ["agent", "engine"]
        os.kill(children(pid)["agent"], signal.SIGKILL)
        wait_for(lambda: hand_over(a, letter(1))[0] == 250, "the agent to be back")
        running = children(pid)
        assert a.stop() == [0]
    assert not [child for child in running.values() if Path(f"/proc/{child}").exists()]
    assert len(a.queue()) == 1


def test_serve_fails_when_a_child_cannot_start(tmp_path):
    a = Gateway(tmp_path, "a")
    a.write()
    with socket.create_server(("127.0.0.1", a.p1_port)):
        done = a.run("serve", timeout=120)
    assert done.returncode not in (0, 1)
    assert "in use" in done.stderr
    assert "Traceback" not in done.stderr
