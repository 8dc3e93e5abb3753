import pytest

from tests.support.gateway import Gateway
from x400milter.agent.admin import track
from x400milter.agent.formats.x400.message import identifier_text
from x400milter.agent.queue.sqlite.snapshot import read_file
from x400milter.directory.mapping.open import open_mapper
from x400milter.x400.common import GlobalDomain, MTSIdentifier


@pytest.mark.parametrize(
    "pasted",
    [
        "[/PRMD=b$/c/ADMD= /C=GB/;order 7]",
        "/PRMD=B$/C/ADMD= /C=gb/;order 7",
        "X400-MTS-Identifier: [/PRMD=b$/c/ADMD=\r\n /C=GB/;order 7]",
        "Original-Envelope-Id: X400-MTS-Identifier: [/PRMD=b$/c/ADMD= /C=GB/;order 7]",
        "X400-MTS-Identifier:+20[/PRMD+3Db$/c/ADMD+3D+20/C+3DGB/;order+207]",
    ],
)
def test_an_mts_identifier_is_found_as_mail_spells_it(tmp_path, pasted):
    stored = identifier_text(MTSIdentifier(GlobalDomain("GB", " ", "b/c"), "order 7"))
    with read_file(tmp_path) as queue:
        queue._db.execute(
            "INSERT INTO messages VALUES (1, 'b', 'x400', 'message', 0, '', ?, '', '', '', 0, NULL)",
            (stored,),
        )
        assert track.find(
            queue, track.Query(what=pasted), open_mapper(Gateway(tmp_path, "a").config()), 10
        ) == [1]
