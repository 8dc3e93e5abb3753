"""The engine's processes, and `pipe`, with a real agent."""

import os
import signal
import smtplib
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.environment import COMMAND, children, wait_for
from tests.support.gateway import Gateway
from tests.support.mail_site import converse, new_mail
from tests.support.smtp_sink import SmtpSink


def pipe(config, *arguments, mail=b"Subject: x\n\nx\n"):
    done = subprocess.run([COMMAND, "pipe", "-c", config, *arguments], input=mail, capture_output=True)
    return done.returncode, done.stdout.decode()


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except FileNotFoundError, ProcessLookupError:
        return False


@pytest.fixture(scope="module")
def gateway(tmp_path_factory):
    """Names no `lmtp`. Its peers are down, so what it accepts stays in its queue."""
    with Gateway(tmp_path_factory.mktemp("e"), "a") as gateway:
        del gateway.settings["mail"]["lmtp"]
        gateway.settings["limits"] = {"message_size": 100_000}
        gateway.add_peer("b")
        gateway.add_peer("c", profile={"standard": "1984"})
        yield gateway.start()


def test_pipe_queues_a_retry_only_once(gateway):
    before = len(gateway.queue())
    _, mail = new_mail()
    for _ in range(2):
        code, output = pipe(gateway.config_path, "-f", "", "--", "x y@b.example", mail=mail)
        assert (code, output[:6]) == (0, "2.0.0 ")
    assert len(gateway.queue()) == before + 1


def test_each_profile_gets_its_own_conversion(gateway):
    before = len(gateway.queue())
    with smtplib.LMTP(str(gateway.folder / "state" / "lmtp.sock"), local_hostname="client") as lmtp:
        first = converse(lmtp, "a@a.example", ["x@b.example", "y@c.example", "z@b.example"], new_mail()[1])[
            -1
        ]
        second, third = (lmtp.getreply()[1].decode() for _ in range(2))
    assert first == f"250 {third}" != f"250 {second}"
    assert len(gateway.queue()) == before + 2


def test_pipe_names_the_bad_recipient_first(gateway):
    code, output = pipe(gateway.config_path, "-fa@a.example", "x@b.example", "x@d.example")
    assert code == os.EX_NOUSER
    assert [(line[0], line.split()[1]) for line in output.splitlines()] == [
        ("5", "<x@d.example>:"),
        ("2", "<x@b.example>:"),
    ]


def test_pipe_refuses_what_is_too_big_or_would_inject_a_command(gateway):
    code, output = pipe(gateway.config_path, "-f", "", "x@b.example", mail=b"\n" + b"x" * 200_000)
    assert (code, output[:5]) == (os.EX_DATAERR, "5.3.4")
    code, output = pipe(gateway.config_path, "-f", "", "x@b.example>\r\nRCPT TO:<y@b.example")
    assert (code, output[:5], output.count("\n")) == (os.EX_NOUSER, "5.1.3", 1)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_pipe_reads_a_configuration_however_it_was_saved(gateway, encoding):
    saved = gateway.folder / f"{encoding}.toml"
    saved.write_text(gateway.config_path.read_text(), encoding, newline="\r\n")
    assert pipe(saved, "-f", "a@a.example", "x@b.example")[0] == 0


@pytest.mark.parametrize("text", [None, "[gateway", "[gateway]\n", "gateway = 1", "[mail]\nlmtp = 5"])
def test_pipe_defers_on_a_broken_configuration(tmp_path, text):
    if text is not None:
        (tmp_path / "x.toml").write_text(text)
    code, output = pipe(tmp_path / "x.toml", "-f", "a@b", "--", "c@d")
    assert (code, output[:5]) == (os.EX_TEMPFAIL, "4.3.5")


@pytest.mark.parametrize("arguments", [[], ["-f"], ["-f", "a@b"], ["--what", "-f", "a@b", "x@b.example"]])
def test_pipe_defers_on_wrong_usage(gateway, arguments):
    assert pipe(gateway.config_path, *arguments)[0] == os.EX_TEMPFAIL


def test_pipe_imports_nothing_slow(gateway):
    call = [
        sys.executable,
        "-X",
        "importtime",
        COMMAND,
        "pipe",
        "-c",
        gateway.config_path,
        "-f",
        "",
        "x@b.example",
    ]
    imports = subprocess.run(call, input="\nx\n", capture_output=True, text=True, check=True).stderr
    assert "tomllib" in imports
    assert not [name for name in ("click", "msgspec", "zmq", "asyncio") if name in imports]


def test_a_second_engine_leaves_the_socket_alone(gateway):
    second = gateway.run("engine")
    assert second.returncode == os.EX_TEMPFAIL
    assert "another process listens" in second.stderr
    assert pipe(gateway.config_path, "-f", "a@a.example", "x@b.example")[0] == 0


def test_workers_are_replaced_relieved_on_sighup_and_die_with_their_parent(tmp_path):
    with SmtpSink() as sink, Gateway(tmp_path, "a", sink.port) as gateway:
        gateway.add_peer("b")
        gateway.start()
        engine = gateway.processes["engine"].pid

        def send():
            return pipe(gateway.config_path, "-f", "a@a.example", "x@b.example", mail=b"\n" + b"x" * 5000)

        [worker] = children(engine)
        os.kill(worker, signal.SIGKILL)
        assert send()[0] == 0
        [worker] = children(engine)

        gateway.config_path.write_text("broken")
        os.kill(engine, signal.SIGHUP)
        wait_for(lambda: "old configuration stays" in gateway.log(), "the complaint")
        gateway.settings["limits"] = {"message_size": 2000}
        gateway.write()
        assert send()[0] == 0
        os.kill(engine, signal.SIGHUP)
        wait_for(lambda: worker not in children(engine), "the old worker to end")
        assert send()[0] == os.EX_DATAERR

        [worker] = children(engine)
        gateway.stop("engine", how=signal.SIGKILL)
        wait_for(lambda: not is_running(worker), "the orphan to die")
        code, output = send()
        assert (code, output[:5]) == (os.EX_TEMPFAIL, "4.4.1")
