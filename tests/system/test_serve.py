import os
import signal
import socket
from pathlib import Path

from tests.support.environment import children, wait_for
from tests.support.gateway import Gateway
from tests.support.letters import hand_over, letter
from x400milter.engine.lmtp.client import LmtpClient


def children_by_command(pid):
    lines = {child: Path(f"/proc/{child}/cmdline").read_text().split("\0") for child in children(pid)}
    return {line[-4]: child for child, line in lines.items() if len(line) > 4}


def test_serve_restarts_a_child_and_stops_both_on_sigterm(tmp_path):
    with Gateway(tmp_path, "a") as a:
        a.add_peer("b")
        pid = a.start("serve").processes["serve"].pid
        assert sorted(children_by_command(pid)) == ["agent", "engine"]
        os.kill(children_by_command(pid)["agent"], signal.SIGKILL)
        wait_for(lambda: hand_over(a, letter(1))[0] == 250, "the agent to be back")
        running = children_by_command(pid)
        assert a.stop() == [0]
    assert not [child for child in running.values() if Path(f"/proc/{child}").exists()]
    assert len(a.queue()) == 1


def test_a_mail_sent_whole_gets_a_reply_for_each_recipient_and_leaves_the_connection_in_step(tmp_path):
    with Gateway(tmp_path, "a") as a:
        a.add_peer("b")
        client = LmtpClient(("127.0.0.1", a.start().lmtp_port))
        good, bad = b"<bob@b.example>", b"<dan@d.example>"
        for number, (sender, recipients, codes) in enumerate(
            [
                (b"<ann@a.example>", [bad], ["550"]),
                (b"<no address", [good, good], ["553", "553"]),
                (b"<ann@a.example>", [good, bad], ["250", "550"]),
            ]
        ):
            replies = client.send_whole(sender, recipients, letter(number) + b".\r\nQUIT")
            assert [reply.code for reply in replies] == codes
        client.close()
        assert len(a.queue()) == 1


def test_serve_fails_when_a_child_cannot_start(tmp_path):
    a = Gateway(tmp_path, "a")
    a.write()
    with socket.create_server(("127.0.0.1", a.p1_port)):
        done = a.run("serve", timeout=120)
    assert done.returncode not in (0, 1)
    assert "in use" in done.stderr
    assert "Traceback" not in done.stderr
