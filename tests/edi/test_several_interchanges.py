"""A file of several interchanges is tracked by the header of each."""

import pytest

from x400milter.edi.reader import MOST_HEADERS, read_header
from x400milter.mixer.edi.references import references_of

UNB = "UNB+UNOA:3+A+B+240101:1200+{0}+SECRET'UNH+1+ORDERS:D'UNT+2+1'UNZ+1+{0}'"
ISA = "ISA*00*  *01*SECRET*ZZ*A*ZZ*B*240101*1200*U*00401*{0}*0*P*>~ST*850*1~IEA*1*{0}~"
STX = "STX=ANA:1+A+B+240101:1200+{0}+SECRET'MHD=1+ORDHDR:9'END=1'"


def tracked(octets):
    references = references_of(read_header(octets))
    assert "SECRET" not in repr(references)
    return [value for label, value in references if label == "EDI reference"]


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16", "cp500"])
@pytest.mark.parametrize("form", [UNB, "UNA:+.? '" + UNB, ISA, ISA.replace("~", "\n"), STX])
def test_each_control_reference_is_tracked(form, encoding):
    assert tracked("\r\n".join(map(form.format, "123")).encode(encoding)) == ["1", "2", "3"]


def test_joined_files_may_differ_in_standard_and_have_byte_order_marks():
    files = [UNB.format(1), ISA.format(2), STX.format(3)]
    assert tracked(b"".join(file.encode("utf-8-sig") for file in files)) == ["1", "2", "3"]


def test_a_later_header_that_has_slipped_is_not_read():
    assert tracked((UNB.format(1) + UNB.format(2).replace("+B+", "+")).encode()) == ["1"]


def test_the_number_of_headers_is_limited():
    assert len(tracked("".join(map(UNB.format, range(150))).encode())) == MOST_HEADERS


def test_a_trailer_and_a_header_are_found_across_the_pieces_of_a_large_file():
    for length in range(65536 - 140, 65536 - 40, 3):
        first = UNB.format(1).replace("UNT", "FTX+" + "x" * length + "'UNT")
        assert tracked((first + UNB.format(2)).encode()) == ["1", "2"]
