"""Both sides of every P1 capture, against our state machines."""

import random

import pytest

from tests.support.capture import read_pcap, tpkts
from tests.support.environment import shared
from tests.support.osi import initiate, respond
from x400milter.asn1 import ber
from x400milter.base.errors import Error
from x400milter.osi import events, spdu_codec
from x400milter.osi.bind import Credentials
from x400milter.osi.rtse_apdu import OpenAccept, OpenRequest
from x400milter.osi.session import Session
from x400milter.osi.spdu import ActivityEndAck
from x400milter.osi.tpkt import Deframer
from x400milter.osi.transport import Transport

PERCIVAL = Credentials("percival.smhs.co.uk", b"excalibur")
GUINEVERE = Credentials("guinevere.smhs.co.uk", b"merlin")
A, B, PP = Credentials("mta-a", b"pass-a"), Credentials("mta-b", b"pass-b"), Credentials("pp-mta", b"pp-pass")
# The mode, the initiator, the responder and the number of messages.
ACCEPTED = {
    "p772-transfer-success": ("1988", PERCIVAL, GUINEVERE, 1),
    "x400-ping-success": ("1988", PERCIVAL, GUINEVERE, 0),
    "isode-88-simple": ("1988", A, B, 1),
    "isode-88-checkpoints": ("1988", A, B, 2),
    "isode-88-large": ("1988", A, B, 1),
    "isode-x410-simple": ("1988-x410", A, B, 1),
    "isode-x410-checkpoints": ("1988-x410", A, B, 1),
    "pp-in-88": ("1988", A, PP, 1),
    "pp-in-x410": ("1988-x410", A, PP, 1),
    "pp-in-84": ("1984", A, PP, 1),
    "pp-out-88": ("1988", PP, B, 1),
    "pp-out-x410": ("1988-x410", PP, B, 1),
    "pp-out-84": ("1984", PP, B, 1),
}
REFUSED = {
    "x400-ping-refuse": "1988",
    "isode-88-refused": "1988",
    "isode-84-refused": "1984",
    "pp-in-88-bad-password": "1988",
}
MODES = {name: row[0] for name, row in ACCEPTED.items()} | REFUSED


def conversation(name):
    return read_pcap(shared(f"samples/captures/{name}.pcap"))[-1]


def bytewise(data):
    return (data[at : at + 1] for at in range(len(data)))


def apdus_like(answers):
    """APDUs with as many segments of 1 KB as the captured responder acknowledged."""
    pdus = [pdu for packet in list(tpkts(answers))[1:] for pdu in spdu_codec.decode(packet[7:])]
    return [bytes(pdu.serial * 1024 - 100) for pdu in pdus if isinstance(pdu, ActivityEndAck)]


def test_no_capture_is_left_out():
    paths = shared("samples/captures").glob("*.pcap")
    assert set(MODES) == {path.stem for path in paths if "libjpmul" not in path.name}


@pytest.mark.parametrize("name", ACCEPTED)
def test_our_responder_accepts_the_initiator(name):
    mode, credentials, _, count = ACCEPTED[name]
    (request, *received, released), _ = respond([conversation(name).from_initiator])
    assert (request.mode, request.credentials) == (mode, credentials)
    assert [ber.parse(event.apdu).tag for event in received] == [0xA0] * count
    assert released == events.Released()


@pytest.mark.parametrize(
    ("name", "sample"),
    [
        ("p772-transfer-success", "nexor-p772"),
        ("isode-88-checkpoints", "nexor-p772"),
        ("pp-out-84", "pp-message-84"),
    ],
)
def test_the_apdu_is_the_one_that_was_sent(name, sample):
    seen, _ = respond([conversation(name).from_initiator])
    assert seen[1].apdu == shared(f"samples/x400/{sample}.p1").read_bytes()


@pytest.mark.parametrize("name", ACCEPTED)
def test_our_initiator_understands_the_responder(name):
    mode, _, credentials, count = ACCEPTED[name]
    answers = conversation(name).from_responder
    accept, *rest = initiate(mode, apdus_like(answers), [answers])
    assert accept.credentials == credentials
    assert rest == [events.Transferred()] * count + [events.Released()]


@pytest.mark.parametrize("name", REFUSED)
def test_our_initiator_understands_a_refusal(name):
    (error,) = initiate(REFUSED[name], [], [conversation(name).from_responder])
    assert error.startswith("bind: the peer refused us: it does not accept our name, password or address")


def test_a_refused_recovery_is_understood_and_answered_as_in_2005():
    attempt = read_pcap(shared("samples/captures/p772-transfer-success.pcap"))[0]
    (request,), answer = respond([attempt.from_initiator])
    assert request.recover.contents == (b"Percival", b"051001145108Z", b"")
    assert list(tpkts(answer))[1] == list(tpkts(attempt.from_responder))[1]
    assert initiate("1988", [], [attempt.from_responder]) == ["bind: the peer refused us: it is busy"]


def test_an_answer_in_the_other_mode_is_named():
    assert "X.410 mode" in initiate("1988", [], [conversation("pp-in-84").from_responder])[0]
    assert "normal mode" in initiate("1984", [], [conversation("isode-88-refused").from_responder])[0]


def lower_events(make, chunks):
    layer, seen = make(), []
    try:
        for chunk in chunks:
            layer.receive_data(chunk)
            while (event := layer.next_event()) is not None:
                seen.append(event)
                if isinstance(layer, Session) and len(seen) == 1:
                    layer.accept(event, b"")
    except Error as error:
        seen.append(str(error))
    return seen


@pytest.mark.parametrize("name", MODES)
def test_each_layer_gives_the_same_events_whole_and_byte_by_byte(name):
    calls, answers = conversation(name).from_initiator[:30_000], conversation(name).from_responder
    for make in (Deframer, lambda: Transport(100_000), Session):
        whole = lower_events(make, [calls])
        assert whole == lower_events(make, bytewise(calls)) != []
    assert respond([calls]) == respond(bytewise(calls))
    apdus = apdus_like(answers)
    assert initiate(MODES[name], apdus, [answers]) == initiate(MODES[name], apdus, bytewise(answers))


@pytest.mark.parametrize("name", ["p772-transfer-success", "isode-x410-checkpoints", "isode-88-refused"])
def test_damaged_input_gives_events_or_a_layer_error(name):
    chance, captured, outcomes = random.Random(name), conversation(name), set()
    apdus = apdus_like(captured.from_responder)
    for _ in range(1000):
        calls, answers = bytearray(captured.from_initiator), bytearray(captured.from_responder)
        for stream in (calls, answers):
            stream[chance.randrange(len(stream))] = chance.choice((0, 0x80, 0xFF, chance.randrange(256)))
        seen = respond([bytes(calls)])[0] + initiate(MODES[name], apdus, [bytes(answers)])
        outcomes |= {event.partition(":")[0] for event in seen if isinstance(event, str)}
        assert sum(isinstance(event, OpenRequest | OpenAccept) for event in seen) <= 2
    assert outcomes >= {"TPKT", "transport", "session", "presentation", "RTSE"}
