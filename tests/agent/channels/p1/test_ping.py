import contextlib
import socket
import threading

import pytest
from click.testing import CliRunner

from tests.support.environment import free_port
from tests.support.p1_peer import P1Thread
from x400milter.cli.root import root

CONFIRM = "0300000b06d00001000100"


@pytest.fixture
def ping(tmp_path):
    def run(port, settings='our_password = "a-secret"', peer="b", seconds=30):
        path = tmp_path / "gateway.toml"
        path.write_text(f"""
            gateway = {{domain = "a.example", or_address = "/PRMD=a/ADMD= /C=GB/", mta_name = "a"}}
            p1.bind_timeout = {seconds}
            [peer.b]
            {f'''address = '"x400"/127.0.0.1:{port}' ''' if port else ""}
            password = "b-secret"
            {settings}
        """)
        result = CliRunner().invoke(root, ["ping", "-c", str(path), peer])
        return result.exit_code, result.output

    return run


@contextlib.contextmanager
def scripted(*answers):
    """A server that gives one answer to each thing it reads, and then stays silent."""

    def serve():
        with listening.accept()[0] as connection, contextlib.suppress(OSError):
            for answer in answers:
                connection.recv(4096)
                connection.sendall(bytes.fromhex(answer))
            while connection.recv(4096):
                pass

    with socket.create_server(("127.0.0.1", 0)) as listening:
        threading.Thread(target=serve, daemon=True).start()
        yield listening.getsockname()[1]


def test_success_shows_the_terms_and_fetches_no_mail(ping):
    with P1Thread("b", "a", listen=(port := free_port()), checkpoint_size=8) as b:
        b.send(b"mail")
        code, output = ping(port, 'our_password = "a-secret"\ndialogue = "two-way"')
    assert code == 0
    assert output.startswith(f'b: bound and released at "x400"/127.0.0.1:{port} in ')
    assert output.endswith("mode 1988, two-way, checkpoints of 8 KB, window 16, no TLS\n")
    assert not b.confirmed


def test_a_wrong_password(ping):
    with P1Thread("b", "a", listen=(port := free_port())):
        code, output = ping(port, 'our_password = "wrong"')
    assert code == 75
    assert output.startswith("x400milter: b: bind: ")
    assert "check our_password" in output


@pytest.mark.parametrize(
    ("answers", "seconds", "said"),
    [
        ([], 0.1, "transport: the peer did not answer in time"),
        ([b"220 mail.example ESMTP\r\n".hex()], 30, "TPKT: the other side speaks another protocol"),
        (["0300000b06800001000002"], 30, "transport: the peer refused the connection: nothing is attached"),
        ([CONFIRM, "0300000c02f0800c03320181"], 30, "session: the peer refused us: the selector is unknown"),
        ([CONFIRM, "0300001102f0800c0832060230038a0103"], 30, "check the presentation selector"),
        ([CONFIRM, "0300000c02f0801903110105"], 30, "session: the peer aborted before the bind"),
    ],
)
def test_the_layer_that_fails_is_named(ping, answers, seconds, said):
    with scripted(*answers) as port:
        code, output = ping(port, seconds=seconds)
    assert code == 75
    assert said in output


def test_nothing_to_call(ping):
    assert "TCP: 127.0.0.1" in ping(free_port())[1]
    assert "has no address" in ping(None)[1]
    code, output = ping(None, peer="bb")
    assert code == 2
    assert "there is no P1 peer 'bb'" in output
