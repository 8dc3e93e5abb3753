"""The AMHS address tables as CSV."""

from fuzz.common import assert_one_line, attempt
from tests.support.amhs import TABLES
from x400milter.amhs.addresses import AftnAddresses
from x400milter.amhs.tables import AftnTables
from x400milter.x400.address.rules import fault


def seeds():
    texts = [*TABLES.values(), TABLES["register"] + "E*LL;XX;ICAO;A;XF\nEG*L;XX;ICAO;B;CAAS\n"]
    quoted = ['"' + text.replace(";", '","').replace("\n", '"\r\n"')[:-1] for text in texts]
    return [*(text.encode() for text in texts + quoted), f"Title\n{texts[0]}".encode("utf-16")]


def check(data):
    tables = AftnTables()
    for table in TABLES:
        for problem in tables.read(table, data, "table"):
            assert problem.startswith("table:")
            assert_one_line(problem)
    is_ambiguous = bool(list(tables.ambiguities()))
    addresses = AftnAddresses("aftn.example", tables)
    for aftn in ("EGLLZPZX", "RPLLPALX", "VHHHYNYX", "EGZZMETX"):
        if address := attempt(addresses.to_x400, aftn):
            assert not fault(address)
            assert is_ambiguous or addresses.of(address)
