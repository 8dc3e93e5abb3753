"""Name servers and networks that need more than one datagram."""

import contextlib
import socketserver
import threading
import time

import dns.flags
import dns.message
import dns.name
import dns.rcode
import dns.rrset
import pytest

from tests.support.environment import free_port
from x400milter.config.values import HostPort
from x400milter.directory.mapping.dns_query import ask_for_px

NAME = dns.name.from_text("nrc.it")
RECORD = dns.rrset.from_text(NAME, 60, "IN", "PX", "50 nrc.it. PRMD-nrc.ADMD-acme.C-it.")


def answer(query, rcode=dns.rcode.NOERROR, flags=0):
    response = dns.message.make_response(query)
    response.set_rcode(rcode)
    response.flags |= flags
    response.answer = [] if rcode or flags else [RECORD]
    return response


BEHAVIOURS = {
    "loses one": lambda query, count: answer(query) if count > 1 else None,
    "loses two": lambda query, count: answer(query) if count > 2 else None,
    "drops EDNS": lambda query, count: answer(query) if query.edns < 0 else None,
    "rejects EDNS": lambda query, count: answer(query, dns.rcode.FORMERR if query.edns >= 0 else 0),
    "truncates": lambda query, count: answer(query, flags=dns.flags.TC),
    "is slow": lambda query, count: time.sleep(0.35) or answer(query),
}


@pytest.mark.parametrize("behaviour", BEHAVIOURS)
def test_the_answer_comes_from_a_server_that(behaviour):
    queries, place = [], ("127.0.0.1", free_port())

    def over_udp(request, client, _):
        queries.append(query := dns.message.from_wire(request[0]))
        if response := BEHAVIOURS[behaviour](query, len(queries)):
            request[1].sendto(response.to_wire(), client)

    def over_tcp(connection, *_):
        wire = answer(dns.message.from_wire(connection.recv(4096)[2:])).to_wire()
        connection.sendall(len(wire).to_bytes(2) + wire)

    with contextlib.ExitStack() as stack:
        for server in (
            socketserver.ThreadingUDPServer(place, over_udp),
            socketserver.TCPServer(place, over_tcp),
        ):
            threading.Thread(target=stack.enter_context(server).serve_forever, args=(0.01,)).start()
            stack.callback(server.shutdown)
        assert ask_for_px(HostPort(*place), NAME, 1.2).answer == [RECORD]
