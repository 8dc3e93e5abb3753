"""Each OSI layer alone, so that the one below need not agree first; and addresses of RFC 1278."""

from fuzz.common import attempt, text_of
from fuzz.targets.association import streams
from tests.support.capture import tpkts
from x400milter.asn1 import ber
from x400milter.osi import acse, bind, modes, presentation, rtse_apdu, spdu_codec
from x400milter.osi.address import PresentationAddress, Selectors
from x400milter.osi.transport import Transport
from x400milter.x400.address.nsap import parse_nsap

IS_BER = True
REFERENCE = rtse_apdu.new_reference("1988", "a", "260101000000Z")


def seeds():
    packets = sorted({bytes(packet) for stream in streams() for packet in tpkts(stream) if len(packet) < 500})
    tsdus = [packet[7:] for packet in packets if packet[5] == 0xF0]
    pdus = [pdu for tsdu in tsdus for pdu in attempt(spdu_codec.decode, tsdu) or ()]
    return [
        *(packet for packet in packets if packet[5] != 0xF0),
        *tsdus,
        *(bytes(pdu.data) for pdu in pdus if getattr(pdu, "data", None)),
        modes.NormalMode().abort(1),
        modes.X410Mode().abort(1),
        bind.encode(bind.Credentials("a", b"secret")),
        b"#63/'3a'H/\"t\"/Internet-RFC-1006=h.example+9+1_TELEX+00728722+RFC-1006+03+10.0.0.6",
        b"NS+5400728722030100000000060000900001",
        b"X121+234219200300+d12",
        b"[2001:db8::1]:103",
    ]


def check_addresses(text):
    if address := attempt(PresentationAddress.from_text, text):
        assert PresentationAddress.from_text(str(address)) == address
    if selectors := attempt(Selectors.from_text, text):
        assert Selectors.from_text(str(selectors)) == selectors
    attempt(parse_nsap, text)


def read_transport(data):
    transport = Transport(4096)
    transport.receive_data(data)
    while transport.next_event() is not None:
        transport.data_to_send()


def read_connect(data):
    wrapping, members = modes.read_connect(data)
    request = rtse_apdu.decode_request(members, REFERENCE, isinstance(wrapping, modes.NormalMode))
    wrapping.accept(rtse_apdu.encode_accept(rtse_apdu.OpenAccept(request.terms, None), request.mode))
    wrapping.refuse(bind.Why.CANNOT_RECOVER)


def read_accept(wrapping, data):
    rtse_apdu.decode_accept(wrapping.read_accept(data), rtse_apdu.Terms(63, 3))


def check(data):
    check_addresses(text_of(data))
    for reader in (read_transport, spdu_codec.decode, read_connect, presentation.decode_abort):
        attempt(reader, data)
    for wrapping in (modes.NormalMode(), modes.X410Mode()):
        attempt(read_accept, wrapping, data)
        attempt(wrapping.read_refusal, data)
        attempt(wrapping.read_abort, data)
        attempt(wrapping.read_message, bytearray(data))
        attempt(list, wrapping.read_segment(data))
    attempt(modes.NormalMode().read_start, bytearray(data))
    if element := attempt(ber.parse, data):
        for reader in (acse.decode_request, acse.decode_response, acse.decode_abort):
            attempt(reader, element)
        attempt(bind.decode, element)
        attempt(bind.decode_error, element)
