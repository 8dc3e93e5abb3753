"""Header fields that we write and read again: MULE's hops and nodes, and the reason of an EDIN."""

from fuzz.common import NOW, attempt, text_of
from x400milter.agent.channels.pmul.node_comment import with_nodes, without_nodes
from x400milter.mail import mule_trace
from x400milter.mail.mule import read_payload
from x400milter.mixer.edin.reason_field import parse_reason

_ENVELOPE = b"<a@a.example>\r\n<b@b.example>\r\n<c@c.example>\r\n\r\n"
_NODE = 0xC0000201


def seeds():
    hop = mule_trace.arrival_field("ship", "192.0.2.1", 7, mule_trace.gateway_name("a.example", "a"), NOW)
    mail = hop * 2 + b"Subject: a\r\n\r\ntext\r\n"
    named = with_nodes(_ENVELOPE + mail, [_NODE, _NODE + 1]).removeprefix(_ENVELOPE)
    return [mail, named, b"user 1 2 (syntax error)"]


def check(data):
    parse_reason(text_of(data))
    gateways, end = mule_trace.hops(data)
    assert len(gateways) > 1 or not mule_trace.is_circling(data)
    mule_trace.undated(data[:end])
    if payload := attempt(read_payload, _ENVELOPE + data, NOW):
        without, share = without_nodes(payload, _NODE)
        assert (without == payload) == (share is None)
