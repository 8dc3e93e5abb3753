import pytest

from x400milter.edi.interchange import Standard, recognise

OPENINGS = {
    "UNA:+.? 'UNB+UNOA:1": Standard.EDIFACT,
    " \r\nU\r\nNB+UNOA:1": Standard.EDIFACT,
    "I\nSA*00*": Standard.X12,
    "STX=ANA:1": Standard.TRADACOMS,
    "UNA Smith writes": None,
    "Dear Sir": None,
}


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(("text", "standard"), OPENINGS.items())
def test_blank_space_folds_and_byte_order_marks_hide_no_interchange(text, standard, encoding):
    assert recognise(text.encode(encoding)) is standard
