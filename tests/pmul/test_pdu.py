import contextlib
import zlib
from random import Random

import pytest

from tests.support.environment import shared
from tests.support.multicast import read_udp
from tests.support.radio import Net
from tests.support.wireshark import dissect
from x400milter.base.errors import DecodeError, LimitExceeded
from x400milter.pmul import checksum, wrapper
from x400milter.pmul.link_parameters import LinkParameters
from x400milter.pmul.pdu import Ack, AckEntry, Address, Data, Discard, decode, encode, gaps

SENDER, RECEIVER, ID, EXPIRY = 0xC0000201, 0xC0000202, 9876, 1_700_000_000
ADDRESS = Address(6, SENDER, ID, 1, EXPIRY, ((RECEIVER, 1),))
COMPLETE = Ack(6, RECEIVER, (AckEntry(SENDER, ID),))
PARTIAL = Ack(6, RECEIVER, (AckEntry(SENDER, ID, (range(2, 3), range(5, 10))),))

# The octets, the Internet checksum and Fletcher's. Wireshark 4.0 accepts each with either.
WRITTEN = [
    (ADDRESS, "0020060200010000c0000201000026946553f10000010000c000020200000001 f8ed 0adc"),
    (Data(6, SENDER, ID, 1, b"hello"), "0015060000010000c00002010000269468656c6c6f cd81 e36b"),
    (COMPLETE, "0018060100000000c00002020001000ac000020100002694 4f43 e0b1"),
    (PARTIAL, "0022060100000000c000020200010014c00002010000269400020005000000090002 4f1d 8ae1"),
    (Address(6, SENDER, ID, 1, EXPIRY, ()), "0018060200010000c0000201000026946553f10000000000 bafa f8bc"),
    (Discard(6, SENDER, ID), "0010060300000000c000020100002694 1157 ef78"),
]
ONLY_READ = [
    (COMPLETE, "0020060100000000c00002020001000ac0000201000026940000000000000019 4f22 0b66"),
    (ADDRESS, "0020061200010000c0000201000026946553f10000010000c000020200000001 f8dd c90d"),
]
LEFT_OUT = [
    ("dynamic groups", "0014000500000000c000020100002694ef010203 264c a1d0"),
    ("dynamic groups", "001c000400010000c0000201000026946553f100ef010203c0000202 0ded 9d5d"),
    ("FEC", "0024060800010000c0000201000026946553f1000201aabb00010000c000020200000001 4c27 d89a"),
]


def both(vector):
    octets, *sums = map(bytes.fromhex, vector.split())
    return [octets[:6] + each + octets[8:] for each in sums]


def sealed(octets):
    octets = len(octets).to_bytes(2) + octets[2:6] + b"\0\0" + octets[8:]
    return octets[:6] + checksum.compute(octets, "internet") + octets[8:]


@pytest.mark.parametrize(("pdu", "vector"), WRITTEN)
def test_vectors_are_written_with_either_checksum(pdu, vector):
    assert [encode(pdu, "internet"), encode(pdu, "fletcher")] == both(vector)


@pytest.mark.parametrize(("pdu", "vector"), WRITTEN + ONLY_READ)
def test_vectors_are_read_and_damage_is_noticed(pdu, vector):
    for octets in both(vector):
        assert decode(octets) == pdu
        with pytest.raises(DecodeError, match="checksum"):
            decode(octets[:-1] + bytes([octets[-1] ^ 4]))


@pytest.mark.parametrize(("feature", "vector"), LEFT_OUT)
def test_what_is_left_out_is_named(feature, vector):
    for octets in both(vector):
        with pytest.raises(DecodeError, match=feature):
            decode(octets)


def test_a_reserved_field_is_skipped():
    octets = "0000060200010000c0000201000026946553f10000020002 c000020200000001ffff c000020300000007ffff"
    assert decode(sealed(bytes.fromhex(octets))).destinations == ((RECEIVER, 1), (RECEIVER + 1, 7))


@pytest.mark.parametrize("words", ["0000", "00050000", "000900000005", "000000000005"])
def test_a_faulty_missing_list_is_never_taken_for_a_complete_ack(words):
    entry = f"{10 + len(words) // 2:04x}c000020100002694{words}"
    with pytest.raises(DecodeError):
        decode(sealed(bytes.fromhex("0000060100000000c00002020001" + entry)))


def test_gaps_are_cut_to_the_room():
    assert gaps({1, 3, 4, 10}, 11, 100) == (range(2, 3), range(5, 10), range(11, 12))
    assert AckEntry(1, 1, gaps(range(1, 1000, 2), 1000, 50)).size == 50


def test_damage_causes_only_our_error():
    random, read = Random(1), 0
    for _ in range(5000):
        octets = bytearray(encode(random.choice(WRITTEN)[0]))
        octets[random.randrange(len(octets))] = random.choice((0, 1, 2, 255, random.randrange(256)))
        wrapped = bytearray(wrapper.wrap(25, b"mail"))
        wrapped[random.randrange(len(wrapped))] = random.randrange(256)
        with contextlib.suppress(DecodeError):
            assert wrapper.unwrap(bytes(wrapped), 100)[1] == b"mail"
        with contextlib.suppress(DecodeError):
            read += bool(decode(sealed(bytes(octets[: random.randrange(8, 50)]))))
    assert read > 1000


@pytest.mark.parametrize("name", ["libjpmul-multicast", "libjpmul-loss"])
def test_libjpmuls_traffic_is_read_written_and_received(name):
    datagrams = list(read_udp(shared(f"samples/captures/{name}.pcap")))
    pdus = [decode(octets) for octets in datagrams]
    for pdu, octets in zip(pdus, datagrams, strict=True):
        if not (isinstance(pdu, Ack) and pdu.entries[0].missing):  # it writes no marker
            assert encode(pdu, "fletcher") == octets
    # As the node that lost fragment 2, and whose repeat then claims a total of 1.
    net = Net(0)
    net.now = pdus[0].expiry - 60
    station = net.add(0x0A000003)
    for pdu in [
        pdu for at, pdu in enumerate(pdus) if not isinstance(pdu, Ack) and (name, at) != ("libjpmul-loss", 2)
    ]:
        station.node.receive(pdu, net.now)
    net.run(0.1)
    assert station.delivered == [b"".join(pdu.fragment for pdu in pdus[1:6])]


def test_libjpmuls_acks_end_a_transfer():
    acks = [
        decode(octets) for octets in read_udp(shared("samples/captures/libjpmul-loss.pcap")) if octets[3] == 1
    ]
    net = Net(0)
    sender = net.add(0x0A000001, first_id=acks[0].entries[0].message)
    sender.send(bytes(6000), [0x0A000002, 0x0A000003])
    net.run(7)
    for ack in acks:
        sender.node.receive(ack, net.now)
        net.poll(sender)
        net.run(2)
    assert [pdu.number for pdu in net.pdus(Data)] == [1, 2, 3, 4, 5, 2]
    assert not sender.outgoing


@pytest.mark.parametrize("kind", ["internet", "fletcher"])
def test_wireshark_reads_every_kind_of_pdu(tmp_path, kind):
    net = Net(12, loss=0.4, link=LinkParameters(bit_rate=9600, pdu_size=64, checksum=kind))
    net[1].send(wrapper.wrap(wrapper.MULE, Random(1).randbytes(2001)), range(2, 13))
    net.settle()
    net[1].send(wrapper.wrap(wrapper.MULE, b"for nobody"), [99], lifetime=5)
    net.run(60)
    fields = ("p_mul.checksum_good", "p_mul.pdu_type", "p_mul.missing_seq_range.from", "_ws.malformed")
    rows = dissect(tmp_path / "p.pcap", [octets for _, _, octets in net.sent], *fields, "_ws.expert.message")
    assert {row["p_mul.checksum_good"] for row in rows} <= {"1", "True"}
    assert {row["p_mul.pdu_type"] for row in rows} == {"0", "1", "2", "3"}
    assert not any(row["_ws.malformed"] for row in rows)
    notes = {note.partition(":")[0] for row in rows for note in row["_ws.expert.message"].split(",")}
    assert notes == {"", "Missing seq numbers", "Message discarded"}
    for row, (_, pdu, _) in zip(rows, net.sent, strict=True):
        starts = [
            str(gap[0]) for entry in getattr(pdu, "entries", ()) for gap in entry.missing if len(gap) > 2
        ]
        assert row["p_mul.missing_seq_range.from"] == ",".join(starts)
    assert any(row["p_mul.missing_seq_range.from"] for row in rows)


def test_the_wrapper_has_implicit_tags_and_reads_explicit_ones():
    stream = zlib.compress(b"mail", 9)
    assert wrapper.wrap(25, b"mail") == bytes.fromhex("3018 800100 3013 800119 a00e 040c") + stream
    explicit = bytes.fromhex("301c a003020100 3015 a003020119 a00e 040c") + stream
    indefinite = bytes.fromhex("3080 800100 3080 800119 a080 2480 040c") + stream + bytes(8)
    assert wrapper.unwrap(explicit, 4) == wrapper.unwrap(indefinite, 4) == (25, b"mail")


def test_the_mark_of_a_shared_message_is_plain_zlib():
    marked = wrapper.wrap(25, b"mail", shared=True)
    assert zlib.decompress(marked[14:]) == b"mail"
    assert wrapper.is_shared(marked) and not wrapper.is_shared(wrapper.wrap(25, b"mail"))


def test_inflating_stops_at_the_limit():
    with pytest.raises(LimitExceeded, match="message_size"):
        wrapper.unwrap(wrapper.wrap(25, bytes(100_001)), 100_000)
