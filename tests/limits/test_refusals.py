"""Input far past each default limit, in processes whose memory and CPU time are capped."""

import os
import resource
import subprocess
import sys

import pytest

from tests.limits.excess import APDUS, CPU_SECONDS, MAILS, MEMORY, bomb
from tests.support.environment import COMMAND
from tests.support.gateway import Gateway
from tests.support.letters import hand_over
from x400milter.base.limits import MEGABYTE
from x400milter.pmul import wrapper

UNWRAP = (
    "import sys; from x400milter.base import limits; from x400milter.pmul import wrapper; "
    "wrapper.unwrap(sys.stdin.buffer.read(), limits.DEFAULT_LIMITS.message_size)"
)


def capped(arguments, memory=MEMORY, program=COMMAND, **options):
    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (memory, memory))
        resource.setrlimit(resource.RLIMIT_CPU, (CPU_SECONDS, CPU_SECONDS))

    done = subprocess.run([program, *map(str, arguments)], capture_output=True, preexec_fn=cap, **options)
    return done.returncode, (done.stdout + done.stderr).decode()


@pytest.fixture(scope="module")
def gateway(tmp_path_factory):
    with Gateway(tmp_path_factory.mktemp("limits"), "a") as gateway:
        gateway.add_peer("b")
        gateway.start(prefix=("prlimit", f"--data={MEMORY}", f"--cpu={CPU_SECONDS}"))
        yield gateway


@pytest.fixture
def huge(tmp_path):
    """A gigabyte that takes no room on disk."""
    with (tmp_path / "huge").open("w+b") as file:
        file.truncate(1024 * MEGABYTE)
        yield file


def to_x400(gateway, *more):
    return [
        "convert",
        "to-x400",
        "-c",
        gateway.config_path,
        "--from",
        "ann@a.example",
        "--to=bob@b.example",
        *more,
    ]


def assert_names(limit, result):
    assert result[0] == os.EX_DATAERR and f"limits.{limit.split()[0]}" in result[1], result


@pytest.mark.parametrize("limit", MAILS)
def test_a_mail_by_each_way_in(gateway, limit):
    mail = MAILS[limit]()
    assert_names(limit, capped(to_x400(gateway), input=mail))
    assert_names(limit, capped(["pipe", "-c", gateway.config_path, "-f", "", "bob@b.example"], input=mail))
    code, text = hand_over(gateway, mail)
    assert code == 552 and f"limits.{limit.split()[0]}" in text


@pytest.mark.parametrize("limit", APDUS)
def test_an_apdu(gateway, limit):
    assert_names(limit, capped(["convert", "to-mail", "-c", gateway.config_path], input=APDUS[limit]()))


def test_recipients_of_a_mail(gateway):
    more = [f"--to=r{number}@b.example" for number in range(10_000)]
    assert_names("recipients", capped(to_x400(gateway, *more), input=b"\r\ntext\r\n"))


def test_convert_reads_no_more_than_the_limit(gateway, huge):
    assert_names("message_size", capped(to_x400(gateway), stdin=huge))
    assert_names("message_size", capped(["convert", "to-mail", "-c", gateway.config_path], stdin=huge))


def test_neither_pipe_nor_the_engine_holds_an_oversized_mail(gateway, huge):
    huge.truncate(MEMORY + 50 * MEGABYTE)
    arguments = ["pipe", "-c", gateway.config_path, "-f", "", "bob@b.example"]
    assert_names("message_size", capped(arguments, memory=100 * MEGABYTE, stdin=huge))


def test_inflating_stops_at_the_limit():
    assert "limits.message_size" in capped(["-c", UNWRAP], program=sys.executable, input=bomb(wrapper.P1))[1]
