"""Two hosts on one PostgreSQL queue, as processes."""

import json
import signal
import socket
import time

from tests.support.environment import wait_for
from tests.support.gateway import Gateway, link
from tests.support.letters import hand_over, letter
from tests.support.smtp_sink import SmtpSink


def test_the_mail_of_a_killed_agent_is_sent_by_the_other(tmp_path, capsys):
    with (
        SmtpSink() as sink,
        socket.create_server(("127.0.0.1", 0)) as hanging_relay,
        Gateway(tmp_path, "a", hanging_relay.getsockname()[1], store="postgresql") as one,
        Gateway(tmp_path, "b") as partner,
    ):
        link(one, partner)
        with one.second_host("two") as two:
            two.settings["mail"]["relay"] = f"127.0.0.1:{sink.port}"
            one.start()
            partner.start()
            assert hand_over(partner, letter(1, "bob@b.example"), "bob@b.example", "ann@a.example")[0] == 250
            with hanging_relay.accept()[0]:
                two.start()
                one.stop("agent", "engine", how=signal.SIGKILL)  # so the agent cannot defer it
                killed_at = time.monotonic()
                sink.wait_for("Order number 1")
            with capsys.disabled():
                print(f"\nThe mail of a killed agent arrived after {time.monotonic() - killed_at:.1f} s.")
            wait_for(lambda: not two.queue(), "the outcome")
            assert "delivered" in one.run("track", "<order.1@a.example>").stdout
            status = json.loads(two.run("status", "--json").stdout)
            assert sorted(agent["state"] for agent in status["agents"]) == ["lost", "running"]
            assert "has not been heard for" in two.run("status").stdout
    assert len(sink.received) == 1
