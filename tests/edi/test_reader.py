import codecs
import tracemalloc
from datetime import datetime

import pytest

from tests.support.environment import shared
from x400milter.base.errors import DecodeError
from x400milter.edi.header import Party
from x400milter.edi.interchange import Standard, recognise
from x400milter.edi.reader import file_name, read_header

UNB = (
    "UNB+UNOA:3+SHOP:14:DESK+MILL:ZZ+260502:1237+4711+SESAME:AA+APP+A+1+DEAL+1'"
    "UNH+1+ORDERS:D:96A:UN'UNZ+1+4711'"
)
ISA = (
    "ISA*03*SESAME    *01*SESAME    *ZZ*SHOP           *01*MILL           *260502*1237*U*00401*000004711"
    "*1*T*>~GS*PO*A*B*20260502*1237*1*X*004010~ST*850*0001~SE*2*0001~"
)
STX = "STX=ANA:1+SHOP:A SHOP+:MILL+260502:123700+4711+SESAME+ORDHDR+B'MHD=1+ORDHDR:9'MHD=2+ORDERS:9'END=2'"

SAMPLES = {
    "edifact-pnrgov": ("1A", "KRC", "0003", "PNRGOV"),
    "edifact-invoic_d93a_una": ("FHPEDAL", "HUBERGMBH", "9908021557", "INVOIC"),
    "edifact-wrapped_invoic_d97b_una": ("005435656", "006415160", "00000000000778", "INVOIC"),
    "edifact-invoic_d97b_una": ("005435656", "006415160", "00000000000778", "INVOIC"),
    "edifact-invoic_d97b": ("005435656", "006415160", "00000000000778", "INVOIC"),
    "edifact-orders-with-group": ("5400110000009", "5013546107732", "2722166169492", "ORDERS"),
    "invoice1": ("01010000253001", "O0013000093SCHA-Z59", "PAYO0012101221", "INVOIC"),
    "order": ("12345678", "WBDZDD", "807", "ORDERS"),
    "v4-aperak": ("RECEIVERID", "SENDERID", "000000005", "APERAK"),
    "tradacoms-order": ("5000000000000", "5010000000000", "000007", "ORDHDR ORDERS ORDTLR"),
    "x12-ts210_80char": ("DDDD", "XXXXXX", "000026003", "210"),
    "x12-ts214_ellipses_segterm": ("XXXX", "DDDDDD", "000075776", "214"),
    "x12-simple997-multiple-interchanges": ("ReceiverID", "Sender", "000000001", "997"),
    "x12-simple997": ("ReceiverID", "Sender", "508121953", "997"),
    "x12-simple810": ("SENDERISA", "RECEIVERISA", "000000020", "810"),
    "x12-simple_with_binary_segment": ("ReceiverID", "Sender", "508121953", "000"),
    "x12-invoice810_po850_dual": ("SENDERISA", "RECEIVERISA", "000000020", "810 850"),
}


def summary(octets):
    header = read_header(octets)
    parties = header.sender.identification, header.recipient.identification
    return *parties, header.control_reference, " ".join(header.message_types)


def test_the_samples():
    paths = shared("samples/edi").rglob("*.edi")
    assert {path.stem: summary(path.read_bytes()) for path in paths} == SAMPLES


def test_all_of_a_unb():
    header = read_header(UNB.encode())
    assert (header.syntax, header.syntax_version) == ("UNOA", "3")
    assert (header.sender, header.recipient) == (Party("SHOP", "14", "DESK"), Party("MILL", "ZZ"))
    assert (header.application_reference, header.priority, header.agreement) == ("APP", "A", "DEAL")


@pytest.mark.parametrize(
    ("text", "media_type", "name"),
    [
        (UNB, "application/EDIFACT", "ORDERS-4711.edi"),
        (ISA, "application/EDI-X12", "850-000004711.x12"),
        (STX, "application/EDI-consent", "ORDHDR-4711.edi"),
    ],
)
def test_each_standard(text, media_type, name):
    header = read_header(text.encode())
    assert (header.standard.media_type, header.file_name) == (media_type, name)
    assert header.prepared == datetime.fromisoformat("2026-05-02T12:37")
    assert header.test == header.acknowledgement_requested == (text != STX)
    assert "SESAME" not in repr(header)


def folded(text, width):
    return "\r\n".join(text[start : start + width] for start in range(0, len(text), width))


@pytest.mark.parametrize("text", [UNB, "UNA:+.? '" + UNB, ISA, STX])
def test_however_it_was_saved(text):
    forms = [
        codecs.BOM_UTF8 + text.encode(),
        b"\r\n \r\n" + text.encode(),
        text.encode("utf-16"),
        codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
        text.encode("cp037"),
        text.replace("'", "'\x85").replace("~", "~\x85").encode("cp500"),
        *(folded(text, width).encode() for width in range(9, 110)),
    ]
    assert {read_header(form) for form in forms} == {read_header(text.encode())}


@pytest.mark.parametrize(
    "text",
    [
        UNB.translate(str.maketrans("+:'", "\x1d\x1f\x1c")),
        "UNA:+.?*'" + UNB.replace("UNOA:3", "UNOC:4").replace("260502", "20260502"),
        "UNA:+.? \n" + UNB.replace("'", "\n"),
        UNB + "FTX+it?'UNH+1+INVOIC:D'",
        UNB.replace("'UNH+1", "??'UNH+1?+2"),
    ],
)
def test_the_separators_of_edifact(text):
    assert summary(text.encode()) == ("SHOP", "MILL", "4711", "ORDERS")


@pytest.mark.parametrize("terminator", ["\n", "\r\n", "\r", "\x1c", "\x85", "…"])
def test_the_terminators_of_x12(terminator):
    text = ISA.replace("~", terminator).replace("*", "|")
    assert summary(text.encode()) == ("SHOP", "MILL", "000004711", "850")


@pytest.mark.parametrize(("syntax", "encoding"), [("UNOE", "iso8859-5"), ("UNOY", "utf-8")])
def test_values_are_in_the_character_set_of_the_syntax(syntax, encoding):
    text = UNB.replace("UNOA", syntax).replace("SHOP", "ЦУМ?+")
    assert read_header(text.encode(encoding)).sender.identification == "ЦУМ+"


@pytest.mark.parametrize(
    "text",
    ["", "ISA meeting", "UNA Smith", "UNA, hello.", "UNA...", "UNB+UNBSJ merger", "ISA-95-01-2010", "STX=1",
     "ISA.01.02.2026 at ten", "ISA/05/12/26/ agenda", "ISA\n\n01\n\n", "UNB", "See UNB+UNOA:3+", "UNA!!!"],
)  # fmt: skip
def test_a_letter_is_no_interchange(text):
    assert recognise(text.encode()) is None


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Dear SESAME", "does not begin with"),
        (UNB[:55], "ends inside its UNB header"),
        (UNB[:55] + "A" * 100_000, "UNB header is longer than 1024"),
        (UNB.replace("SHOP", "S" * 71), "more than 70 characters in element 2"),
        (UNB.replace("+260502:1237", ""), "no date and time in element 4"),
        (UNB.replace("+4711", "++4711"), "no control reference in element 5"),
        (UNB.replace("SHOP", ""), "no sender"),
        ("UNA:+.", "ends inside its UNA"),
        ("UNA:+.+ '" + UNB, "not distinct"),
        ("UNA:+.? 'UNH+1'", "no UNB header follows"),
        (ISA[:60], "16 elements"),
        (ISA.replace("*01*S", "*X*01*S"), "16 elements"),
        (ISA.replace("*01*S", "*S"), "16 elements"),
        (ISA[:20] + "A" * 100_000, "ISA header is longer than 1024"),
        (STX.replace("+260502:123700", ""), "no date and time"),
    ],
    ids=lambda value: value[:30],
)
def test_a_malformed_header_is_named_and_not_quoted(text, cause):
    with pytest.raises(DecodeError, match=cause) as caught:
        read_header(text.encode())
    assert "SESAME" not in str(caught.value)


def test_file_names_are_safe():
    assert file_name(UNB.replace("4711", "../a b").encode()) == "ORDERS-___a_b.edi"
    assert file_name(ISA[:60].encode()) == "interchange.x12"
    assert recognise(ISA[:60].encode()) is Standard.X12


def test_a_type_is_found_wherever_the_pieces_are_cut():
    for padding in range(65536 - len(UNB) - 20, 65536 - len(UNB) + 2):
        assert summary(f"{UNB}{'A' * padding}'UNH+2+INVOIC:D'".encode())[3] == "ORDERS INVOIC"


def test_a_large_interchange_takes_little_memory():
    octets = UNB.encode() + b"LIN+1'" * 1_000_000 + b"".join(b"UNH+1+T%d:D'" % n for n in range(9999))
    tracemalloc.start()
    header = read_header(octets)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(header.message_types) == 32
    assert peak < 1_000_000
