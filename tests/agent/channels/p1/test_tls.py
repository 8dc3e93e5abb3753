import ssl
import subprocess

import pytest

from tests.support.capture import RecordingProxy
from tests.support.environment import free_port, program, until
from tests.support.p1_peer import P1Node
from x400milter.base.certificates import why_untrusted
from x400milter.base.errors import ConfigError
from x400milter.base.limits import MEGABYTE


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tls")

    def make(name, *options):
        command = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2".split()  # noqa: SIM905
        files = ("-subj", f"/CN={name}", "-keyout", f"{name}.key", "-out", f"{name}.pem")
        subprocess.run(
            [program("openssl"), *command, *files, *options], cwd=folder, check=True, capture_output=True
        )

    make("ca")
    make("stranger", "-addext", "subjectAltName=DNS:a.example,IP:127.0.0.1")
    for name in "ab":
        names = f"subjectAltName=DNS:{name}.example,IP:127.0.0.1,IP:::1"
        make(name, "-CA", "ca.pem", "-CAkey", "ca.key", "-addext", names)

    def settings(name, ca="ca", key=None):
        files = {"tls_certificate": f"{name}.pem", "tls_key": f"{key or name}.key", "tls_ca": f"{ca}.pem"}
        return {setting: folder / file for setting, file in files.items()}

    return settings


def test_a_ca_with_openssls_defaults_that_python_refuses_is_explained(site):
    files = site("a")
    client = ssl.create_default_context(cafile=files["tls_ca"])
    server = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    server.load_cert_chain(files["tls_certificate"], files["tls_key"])
    there, back = ssl.MemoryBIO(), ssl.MemoryBIO()
    caller = client.wrap_bio(back, there, server_hostname="a.example")
    for side in (caller, server.wrap_bio(there, back, server_side=True)):
        with pytest.raises(ssl.SSLWantReadError):
            side.do_handshake()
    with pytest.raises(ssl.SSLCertVerificationError) as refused:
        caller.do_handshake()
    wrapped = OSError()
    assert why_untrusted(wrapped) is None
    wrapped.__cause__ = refused.value
    assert "key usage extension: Python holds" in why_untrusted(wrapped)
    assert "keyUsage=critical,keyCertSign" in why_untrusted(wrapped)


async def test_a_large_message_travels_in_secret_and_resumes(site):
    port, message = free_port(), b"plain text " * (MEGABYTE // 2)
    async with P1Node("b", "a", listen=port, p1=site("b"), tls=True, tls_name="A.example") as b:
        with RecordingProxy(port, [3 * MEGABYTE]) as proxy:
            async with P1Node("a", "b", call=proxy.port, p1=site("a"), tls=True, window=3) as a:
                a.send(message)
                await until(lambda: a.confirmed)
    assert b.received == [message]
    wire = b"".join(each.from_initiator for each in proxy.conversations)
    assert len(wire) < 1.1 * len(message)
    assert b"plain text" not in wire
    assert b"a-secret" not in wire


@pytest.mark.parametrize(
    ("caller", "responder", "said"),
    [
        ({}, {"tls_name": "::1"}, "sent"),
        ({"tls_name": "b.example"}, {"tls_name": "127.0.0.1"}, "sent"),
        ({"p1": ("a", "b")}, {"p1": ("b", "a")}, "sent"),  # each trusts the other's certificate alone
        ({"tls_name": "c.example"}, {}, "TLS: the peer's certificate is not trusted (Hostname mismatch"),
        ({}, {"p1": ("stranger",)}, "TLS: the peer's certificate is not trusted"),
        ({"p1": ("stranger",)}, {}, "our certificate"),
        ({"p1": ("b",)}, {}, "bind: the peer refused us"),  # a good certificate, of another peer
        ({"tls": False}, {}, "bind: the peer refused us"),
        ({}, {"p1": None, "tls": False}, "TLS: the peer did not finish the handshake"),
    ],
)
async def test_certificates_are_verified_both_ways(site, caller, responder, said):
    caller, responder = {"tls": True, "p1": ("a",)} | caller, {"tls": True, "p1": ("b",)} | responder
    responder.setdefault("tls_name", "a.example")
    for side in (caller, responder):
        side["p1"] = side["p1"] and site(*side["p1"])
    port = free_port()
    async with P1Node("b", "a", listen=port, **responder) as b, P1Node("a", "b", call=port, **caller) as a:
        a.send(b"mail")
        await until(lambda: a.downs or a.confirmed)
    assert said in (a.downs[0] if a.downs else "sent")
    assert len(b.received) == (said == "sent")


@pytest.mark.parametrize(
    ("files", "setting"), [({"key": "b"}, "tls_certificate"), ({"ca": "none"}, "tls_ca")]
)
async def test_a_wrong_file_is_named(site, files, setting):
    with pytest.raises(ConfigError, match=rf"p1\.{setting}: "):
        await P1Node("a", "b", p1=site("a", **files)).channel.start()
