"""The header of an EDI interchange."""

import re

from fuzz.common import attempt, samples
from tests.support.x435 import HEADING, ISA, UNB
from x400milter.edi.interchange import recognise
from x400milter.edi.reader import file_name, read_header
from x400milter.mixer.x435.interchange_fields import with_interchange_fields
from x400milter.x400.x435.content import encode_edi_content
from x400milter.x400.x435.edim import EDIM


def seeds():
    level_b = UNB[9:].translate(bytes.maketrans(b"+:'", b"\x1d\x1f\x1c"))
    saved = (text.decode().encode(encoding) for text in (UNB, ISA) for encoding in ("utf-16", "cp500"))
    return [UNB, ISA, level_b, b"STX=ANA:1+A+B+260502+1+PW'MHD=1+ORDHDR:9'", *saved, *samples("edi/*/*.edi")]


def check(data):
    assert re.fullmatch(r"[\w-]+\.(edi|x12)", file_name(data), re.ASCII)
    if header := attempt(read_header, data):
        assert header.standard is recognise(data)
        # Whatever the header holds, X.435's heading must be able to go.
        encode_edi_content(EDIM(with_interchange_fields(HEADING, data, header), data))
