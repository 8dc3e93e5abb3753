"""Wireshark's verdict on P1. It reads an APDU down to the body parts when that arrives by P_Mul."""

import struct
import tempfile
from pathlib import Path

from tests.support.capture import objections, tshark, write_packets
from x400milter.pmul import pdu, wrapper
from x400milter.x400.p1.apdu import encode_apdu

_FRAGMENT = 50_000
_AS_P_MUL = (
    *("-d", "udp.port==2753,p_mul"),
    *("-o", "p_mul.decode:cdt", "-o", "p_mul.seq_ack_analysis:FALSE"),
)


def _read(path, datagrams, *options):
    packets = []
    for octets in datagrams:
        udp = struct.pack(">HHHH", 2754, 2753, 8 + len(octets), 0) + octets
        source = int.from_bytes(octets[8:12])
        packets.append(
            struct.pack(">BBHIBBHII", 0x45, 0, 20 + len(udp), 0, 64, 17, 0, source, 0xEF010203) + udp
        )
    return tshark(write_packets(path, packets), *_AS_P_MUL, *options)


def dissect(path, datagrams, *fields):
    """For each datagram, what tshark finds in these fields."""
    rows = _read(path, datagrams, "-T", "fields", *(word for field in fields for word in ("-e", field)))
    return [dict(zip(fields, row.split("\t"), strict=True)) for row in rows.splitlines()]


def _datagrams(apdus):
    for number, apdu in enumerate(apdus):
        data = wrapper.wrap(wrapper.P1, apdu if isinstance(apdu, bytes) else encode_apdu(apdu))
        starts = range(0, len(data), _FRAGMENT)
        yield pdu.encode(pdu.Address(0, 1, number, len(starts), 2_000_000_000, ((2, number + 1),)))
        for position, start in enumerate(starts, 1):
            yield pdu.encode(pdu.Data(0, 1, number, position, data[start : start + _FRAGMENT]))


def _read_apdus(apdus, *options):
    with tempfile.TemporaryDirectory() as folder:
        return _read(Path(folder, "p1.pcap"), _datagrams(apdus), "-o", "p_mul.relative_msgid:FALSE", *options)


def faults(apdus):
    """What Wireshark objects to, by position, in APDUs or their BER. It overlooks a wrong constructed bit."""
    assert apdus
    fields = ("-T", "fields", "-E", "aggregator=|", "-e", "p_mul.message_id", "-e", "_ws.expert.message")
    rows = (row.split("\t") for row in _read_apdus(apdus, "-Y", "p1.arrival_time", *fields).splitlines())
    read = {int(number): objections(remarks) for number, remarks in rows}
    return {number: found for number in range(len(apdus)) if (found := read.get(number, ["unread"]))}


def assert_dissected(apdus):
    assert (found := faults(apdus)) == {}, found


def tree_of(apdus):
    """The values that Wireshark reads, in which it must find no fault."""
    assert_dissected(apdus)
    return _read_apdus(apdus, "-Y", "p1", "-O", "p1,p22,p772")
