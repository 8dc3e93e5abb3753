"""A whole P1 conversation, from TPKT to RTSE, as the responder and as the initiator in each mode."""

from fuzz.common import sample_paths
from tests.support.capture import read_pcap
from tests.support.osi import initiate, initiator, respond
from x400milter.osi import events
from x400milter.osi.rtse_apdu import OpenAccept, Terms

MODES = ("1988", "1988-x410", "1984")
APDU = b"\xa0\x82\x08\x00" + bytes(2048)


def own_conversation(mode):
    """What each side sends when we talk to ourselves."""
    caller, sent, answered = initiator(mode, Terms(1, 2)), b"", b""
    while more := caller.data_to_send():
        sent += more
        answers = respond([sent])[1]
        caller.receive_data(answers[len(answered) :])
        answered = answers
        while (event := caller.next_event()) is not None:
            if isinstance(event, OpenAccept):
                caller.transfer(APDU)
            elif isinstance(event, events.Transferred):
                caller.release()
    return sent, answered


def streams():
    captured = [read_pcap(path)[-1] for path in sample_paths("captures/*.pcap") if "mul" not in path.name]
    pairs = [*map(own_conversation, MODES), *((one.from_initiator, one.from_responder) for one in captured)]
    return [stream for pair in pairs for stream in pair if len(stream) < 8192]


def seeds():
    return [*streams(), respond([own_conversation("1988")[0][:30] + b"\xff" * 400])[1]]


def check(data):
    if data[5:6] == b"\xd0":  # a connection confirm
        for mode in MODES:
            initiate(mode, [APDU], [data])
    else:
        respond([data[: len(data) // 2], data[len(data) // 2 :]])
