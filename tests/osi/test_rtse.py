"""RTSE's procedures, between two associations in memory."""

import random

import pytest

from tests.support.capture import tpkts
from tests.support.osi import LIMIT, initiator, respond
from x400milter.asn1 import ber
from x400milter.osi import acse, events, presentation, rtse, rtse_apdu, spdu, spdu_codec
from x400milter.osi.address import Selectors
from x400milter.osi.bind import Credentials
from x400milter.osi.errors import Aborted, ProtocolError
from x400milter.osi.modes import X410Mode
from x400milter.osi.rtse import Association, Turn
from x400milter.osi.rtse_apdu import OpenAccept, OpenRequest, Terms
from x400milter.osi.transport import Transport

APDU = ber.tlv(0xA0, random.Random(0).randbytes(10_000))
MODES = ("1988", "1988-x410", "1984")


def carry(source, sink):
    sink.receive_data(source.data_to_send())
    return list(iter(sink.next_event, None))


def settle(a, b):
    seen = []
    for _ in range(30):
        for event in carry(a, b):
            seen.append(event)
            if isinstance(event, events.Received):
                b.confirm()
        seen += carry(b, a)
    return seen


def opened(mode="1988", two_way=False):
    a, b = initiator(mode, Terms(1, 3, two_way)), Association(LIMIT)
    (request,) = carry(a, b) + carry(b, a) + carry(a, b)
    b.accept(OpenAccept(request.terms))
    carry(b, a)
    return a, b


def spdus(stream):
    return [pdu for packet in tpkts(stream) for pdu in spdu_codec.decode(packet[7:])]


def framed(*tsdus):
    transport = Transport(0)
    for tsdu in tsdus:
        transport.send(tsdu if isinstance(tsdu, bytes) else spdu_codec.encode(tsdu))
    return transport.data_to_send()


def call(*tsdus):
    transport = Transport(0)
    transport.connect(b"", b"")
    seen, answer = respond([transport.data_to_send(), framed(*tsdus)])
    return seen, spdus(answer[answer[3] :])


def x410_connect(**changes):
    request = OpenRequest("1984", spdu.Reference(), Terms(), Credentials("a", b""))
    data = X410Mode().connect(rtse_apdu.encode_request(request), Selectors(), Selectors())
    return spdu.Connect(request.reference, data, **changes)


@pytest.mark.parametrize(
    ("proposed", "bounds", "agreed"),
    [((63, 3), (10, 16), (10, 3)), ((0, 30), (63, 16), (63, 16)), ((5, 3), (0, 1), (0, 1))],
)
def test_negotiation(proposed, bounds, agreed):
    assert Terms(*proposed).answer(*bounds) == Terms(*agreed)


def test_the_sender_stops_at_the_window():
    a, _ = opened()
    a.transfer(APDU)
    assert [pdu.serial for pdu in spdus(a.data_to_send()) if isinstance(pdu, spdu.MinorSync)] == [1, 2, 3]
    a.receive_data(framed(spdu.MinorSyncAck(2)))
    assert a.next_event() is None
    assert [pdu.serial for pdu in spdus(a.data_to_send()) if isinstance(pdu, spdu.MinorSync)] == [4, 5]


@pytest.mark.parametrize("mode", MODES)
def test_a_passing_fault_interrupts_and_resumes(mode):
    a, b = opened(mode)
    a.transfer(APDU)
    carry(a, b), carry(b, a)
    b.receive_data(a.data_to_send())
    a.receive_data(framed(spdu.ExceptionReport(spdu.LOCAL_ERROR)))
    assert a.next_event() is None
    assert settle(a, b) == [events.Resumed(3072), events.Received(APDU), events.Transferred()]


def test_a_sequence_error_starts_again_but_not_for_ever():
    a, b = opened()
    a.transfer(APDU)
    seen = []
    for _ in range(3):
        carry(a, b)
        b.receiver.decline(spdu.SEQUENCE_ERROR)
        carry(b, a), carry(a, b)
        seen += carry(b, a)
    assert seen == [events.Rejected("it lost track of the checkpoints", False)]
    a.transfer(APDU)
    assert settle(a, b) == [events.Received(APDU), events.Transferred()]


def test_a_resume_that_the_receiver_knows_nothing_of_starts_again():
    a, b = opened()
    a.transfer(APDU)
    carry(a, b), carry(b, a)
    later, forgetful = opened()
    later.transfer(APDU, a.sender.checkpoint)
    assert settle(later, forgetful) == [events.Received(APDU), events.Transferred()]


def test_a_discarded_activity_leaves_nothing_behind():
    start, end = spdu.ActivityStart(b"\2\1\1"), spdu.ActivityEnd(1)
    first = (start, spdu.Data(b"old"), spdu.MinorSync(1), spdu.ActivityDiscard(0))
    seen, answers = call(x410_connect(), *first, start, spdu.Data(b"new"), end)
    assert seen[1:] == [events.Received(b"new")]
    assert answers[1:] == [spdu.MinorSyncAck(1), spdu.ActivityDiscardAck(), spdu.ActivityEndAck(1)]


def test_a_segmented_ssdu_is_joined():
    segments = (b"\1\0\1\3\x19\1\1ab", b"\1\0\1\3\x19\1\0cd", b"\1\0\1\3\x19\1\2ef")
    seen, _ = call(x410_connect(), spdu.ActivityStart(b"1"), *segments, spdu.ActivityEnd(1))
    assert seen[1:] == [events.Received(b"abcdef")]


@pytest.mark.parametrize(
    ("pdus", "cause"),
    [
        ([spdu.Data(b"x")], "Data is out of place"),
        ([spdu.ActivityStart(b"1"), spdu.ActivityEnd(2)], "checkpoint 2 came in place of 1"),
        ([spdu.ActivityStart(b"1"), spdu.Finish(b"")], "Finish is out of place"),
        ([spdu.GiveControl()], "GiveControl is out of place"),
        ([spdu.ActivityEndAck(1)], "ActivityEndAck is out of place"),
    ],
)
def test_a_broken_rule_aborts(pdus, cause):
    seen, answers = call(x410_connect(), *pdus)
    assert seen[1:] == [f"RTSE: {cause}"]
    assert answers[-1] == spdu.Abort(True, b"\x31\x03\x80\x01\x04")


def test_a_confirmation_of_what_was_not_sent_is_not_believed():
    a, _ = opened()
    a.transfer(APDU)
    a.data_to_send()
    a.receive_data(framed(spdu.ActivityEndAck(3)))
    with pytest.raises(ProtocolError):
        a.next_event()


@pytest.mark.parametrize("mode", MODES)
def test_an_abort_carries_its_reason(mode):
    a, b = opened(mode)
    b.abort(rtse_apdu.LOCAL_PROBLEM)
    with pytest.raises(Aborted, match="RTSE: the peer aborted: it has a local problem"):
        carry(b, a)


@pytest.mark.parametrize("mode", MODES)
def test_the_turn_goes_there_and_back(mode):
    a, b = opened(mode, two_way=True)
    b.ask_for_turn(rtse.NORMAL)
    assert carry(b, a) == [events.TurnAsked()]
    a.give_turn()
    assert settle(a, b) == [events.TurnMoved()] * 2
    assert (a.turn, b.turn) == (Turn.THEIRS, Turn.OURS)
    b.transfer(APDU)
    assert settle(b, a) == [events.Received(APDU), events.Transferred()]


@pytest.mark.parametrize(("offered", "chosen"), [(1, 1), (2, 2), (3, 2)])
def test_session_versions_and_selectors(offered, chosen):
    _, (accept,) = call(x410_connect(versions=offered, called=b"sel", responder_has_tokens=True))
    assert (accept.versions, accept.responding, accept.responder_has_tokens) == (chosen, b"sel", True)


@pytest.mark.parametrize(("changes", "reason"), [({"versions": 4}, 0x84), ({"units": 2}, 0x86)])
def test_an_unusable_session_is_refused(changes, reason):
    _, (refusal,) = call(x410_connect(**changes))
    assert refusal.reason == reason


def test_another_application_is_refused():
    request = presentation.encode_value(1, acse.encode_request("2.5.3.1", b""))
    data = presentation.encode_connect({1: acse.SYNTAX}, b"", b"", request)
    seen, (refusal,) = call(spdu.Connect(spdu.Reference(), data))
    assert seen == ["ACSE: the caller wants application 2.5.3.1, not P1"]
    assert bytes.fromhex("a305a103020102") in refusal.data


def test_a_unit_of_data_is_bounded_before_the_bind():
    seen, _ = call(bytes(20_000))
    assert seen == ["transport: a unit of data is over the limit of 11264 octets"]


def test_an_apdu_of_indefinite_length_is_stopped_far_past_the_limit(monkeypatch):
    monkeypatch.setattr("x400milter.osi.receiver._READ_PAST_LIMIT", 1_000_000)
    data = [spdu.Data(b"\xa0\x80" + bytes(100_000))] * 50
    seen, answers = call(x410_connect(), spdu.ActivityStart(b"1"), *data, spdu.ActivityEnd(1))
    assert seen[1:] == [events.TooLarge()]
    assert answers[1:] == [spdu.ExceptionReport(spdu.UNRECOVERABLE)]


def test_a_password_never_shows():
    assert "excalibur" not in repr(OpenAccept(Terms(), Credentials("a", b"excalibur")))
