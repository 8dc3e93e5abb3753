"""`map`, `convert` and `route` against name servers that are simpler, or less well, than nsd."""

import contextlib
import socketserver
import threading

import dns.edns
import dns.message
import dns.rcode
import dns.rrset
import pytest
from click.testing import CliRunner

from tests.support.gateway import Gateway
from x400milter.cli.root import root
from x400milter.x400.p1.apdu import decode_apdu

RULE = "50 nrc.it. prmd-nrc.admd-acme.c-it."
OWNERS = ("nrc.it.", "prmd-nrc.admd-acme.x42d.it.")
ROSSI = "/S=Rossi/PRMD=nrc/ADMD=acme/C=it/"
MAIL = b"From: ann@a.example\r\nTo: Rossi@nrc.it\r\nSubject: Order\r\n\r\nTen\r\n"


def knowing(records, otherwise=dns.rcode.NXDOMAIN, soa=False):
    def answer(name, response):
        labels = name.split(".")
        owners = [name, *(".".join(["*", *labels[at:]]) for at in range(1, len(labels)))]
        if data := next((records[owner] for owner in owners if owner in records), None):
            response.answer.append(dns.rrset.from_text(name, 60, "IN", "PX", data))
        else:
            response.set_rcode(otherwise)
            if soa:
                response.authority.append(dns.rrset.from_text(".", 60, "IN", "SOA", "a. b. 1 1 1 1 60"))
        return response

    return answer


def not_mine(name, response):
    response.use_edns(options=[dns.edns.EDEOption(dns.edns.EDECode.NOT_AUTHORITATIVE)])
    response.set_rcode(dns.rcode.REFUSED)
    return response


def silent(name, response):
    return None


failing = knowing({}, dns.rcode.SERVFAIL)


class Handler(socketserver.BaseRequestHandler):
    def handle(self):
        query = dns.message.from_wire(self.request[0])
        name = query.question[0].name.to_text().lower()
        if response := self.server.answer(name, dns.message.make_response(query)):
            self.request[1].sendto(response.to_wire(), self.client_address)


@pytest.fixture
def served(tmp_path):
    """Starts a server for each way of answering, and gives a function that runs a command."""
    with contextlib.ExitStack() as stack:

        def served(*answers, timeout=30):
            gateway, addresses = Gateway(tmp_path, "a"), []
            for answer in answers:
                server = stack.enter_context(socketserver.UDPServer(("127.0.0.1", 0), Handler))
                server.answer = answer
                threading.Thread(target=server.serve_forever, args=(0.01,)).start()
                stack.callback(server.shutdown)
                addresses.append(f"127.0.0.1:{server.server_address[1]}")
            gateway.add_peer("italy", routes=["/ADMD=ACME/C=IT/"])
            gateway.settings["mapping"].update(dns=addresses, dns_timeout=timeout)
            path = str(gateway.write())
            return lambda *words, input=None: CliRunner().invoke(root, [*words, "-c", path], input=input)

        yield served


def to_x400(run):
    return run("convert", "to-x400", "--from", "ann@a.example", "--to", "Rossi@nrc.it", input=MAIL)


@pytest.mark.parametrize("otherwise", [dns.rcode.NXDOMAIN, dns.rcode.NOERROR])
@pytest.mark.parametrize("soa", [False, True])
@pytest.mark.parametrize("wildcard", ["", "*."])
def test_a_record_maps_both_ways_with_or_without_a_wildcard(served, otherwise, soa, wildcard):
    run = served(knowing({wildcard + owner: RULE for owner in OWNERS}, otherwise, soa))
    assert run("map", "to-x400", "Rossi@NRC.it").stdout == f"{ROSSI}\n"
    assert run("map", "to-mail", ROSSI.upper()).stdout == "ROSSI@nrc.it\n"
    assert run("route", "Rossi@nrc.it").stdout.startswith("italy\n")
    apdu = to_x400(run).stdout_bytes
    assert str(decode_apdu(apdu).recipients[0].name.address) == ROSSI
    assert b"To: Rossi@nrc.it" in run("convert", "to-mail", input=apdu).stdout_bytes
    # RFC 2163 4.1: only a wildcard covers the names below.
    below = run("map", "to-mail", "/S=Rossi/O=cce/PRMD=nrc/ADMD=acme/C=it/").stdout
    assert below.endswith("Rossi@cce.nrc.it\n" if wildcard else "@gw-a.example\n")
    assert run("map", "to-x400", "x@other.it").stdout.startswith("/RFC-822=x(a)other.it/O=Gateway/")


@pytest.mark.parametrize("answers", [[failing], [silent], [failing, not_mine], [not_mine, silent]])
def test_no_command_falls_back_to_another_address(served, answers):
    run = served(*answers, timeout=0.05)
    for result in (
        run("map", "to-x400", "Rossi@nrc.it"),
        run("map", "to-mail", ROSSI),
        run("route", "Rossi@nrc.it"),
        to_x400(run),
    ):
        assert (result.exit_code, result.stdout) == (75, "") and "cannot be looked up" in result.stderr
    assert run("map", "to-x400", "bob@b.example").stdout == "/S=bob/PRMD=b/ADMD= /C=GB/\n"


def test_a_server_without_the_zone_leaves_the_question_to_the_next(served):
    assert (
        served(not_mine, knowing({"nrc.it.": RULE}))("map", "to-x400", "Rossi@nrc.it").stdout == f"{ROSSI}\n"
    )
