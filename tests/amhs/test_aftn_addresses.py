"""AFTN addresses and their tables. The numbers in the names are clauses of ICAO Doc 9880 Part IIB."""

import pytest

from tests.support.amhs import CONTEXT, TABLES, addresses, tables, xf
from x400milter.amhs.addresses import AftnAddresses
from x400milter.amhs.tables import AftnTables
from x400milter.base.errors import AddressError, Unavailable
from x400milter.x400.address.model import ORAddress

ICAO = "/ADMD=ICAO/C=XX/"
CAAS = f"/CN=VHHHYNYX/OU=VHHH/O=HKGCAD/PRMD=HONGKONG{ICAO}"


@pytest.mark.parametrize(
    ("aftn", "address"),
    [
        pytest.param("EGLLZPZX", f"/OU=EGLLZPZX/O=AFTN/PRMD=EG{ICAO}", id="2.5.1.4.2 XF"),
        pytest.param("VHHHYNYX", CAAS, id="2.5.1.4.3.1 CAAS, with the real location in OU"),
        pytest.param(
            "EGZZMETX", f"/CN=Weather/O=Office/PRMD=EG{ICAO}", id="4.4.2.1.4.1 a, 4.5.2.2.6.1 a users first"
        ),
    ],
)
def test_both_ways_in_any_case_2_5_1_4_2_2(aftn, address):
    assert str(CONTEXT.mapper.to_x400(f"{aftn.lower()}@AFTN.example")) == address
    assert CONTEXT.mapper.to_mail(ORAddress.from_text(address.lower())) == f"{aftn}@aftn.example"


@pytest.mark.parametrize(
    ("aftn", "prmd"),
    [
        ("EGLLBAWX", "SEVEN"),
        ("EGKKBAWX", "FIVE"),
        ("EGLLVIRX", "VIR"),
        ("EGLLZPZX", "FOUR"),
        ("EGKKZPZX", "EG"),
    ],
)
def test_the_order_of_the_keys_4_4_2_1_4_1_b(aftn, prmd):
    keys = {"EGLL": "FOUR", "EGLLBAW": "SEVEN", "EGBAW": "FIVE", "EGVIR": "VIR"}
    rows = "".join(f"{key};XX;ICAO;{name};XF\n" for key, name in keys.items())
    assert addresses(register=rows).to_x400(aftn).prmd == prmd


def test_wildcards_in_the_register_4_3_2_2_1_1():
    known = addresses(register="K*;XX;ICAO;USA;XF\nKZ**;XX;ICAO;CENTRES;XF\nKZN*;XX;ICAO;NORTH;XF\n")
    assert [known.to_x400(f"{at}ZQZX").prmd for at in ("KJFK", "KZLA", "KZNY")] == ["USA", "CENTRES", "NORTH"]


def test_the_location_with_most_letters_wins_4_3_2_3_2_1():
    known = addresses(caas="XX;ICAO;HONGKONG;SOUTH;VHS*\nXX;ICAO;HONGKONG;BASE;VHSK\n")
    assert [known.to_x400(f"{at}ZTZX").organization for at in ("VHHH", "VHST", "VHSK")] == [
        "HKGCAD",
        "SOUTH",
        "BASE",
    ]


def test_a_location_is_sought_in_its_own_domain_4_3_2_3_3():
    known = addresses(register="VHHHCPA;XX;ICAO;AIR;CAAS\n", caas="XX;ICAO;AIR;CATHAY;VHHH\n")
    assert [known.to_x400(one).organization for one in ("VHHHCPAX", "VHHHYNYX")] == ["CATHAY", "HKGCAD"]


def test_xf_is_assumed_2_5_1_4_1_6():
    assert addresses(register="LF;XX;ICAO;LF;\n").to_x400("LFPGZPZX") == xf("LFPGZPZX", "LF")


@pytest.mark.parametrize(
    ("local_part", "cause"),
    [
        ("KJFKZPZX", "matches no row"),
        ("LOWWZPZX", "lacks LOWW"),
        ("EGLLZPZ", "eight letters"),
        ("EGLL1PZX", "eight"),
    ],
)
def test_no_result_is_an_error_4_4_2_1_4_1_c(local_part, cause):
    with pytest.raises(AddressError, match=cause):
        addresses(register="LO;XX;ICAO;AUSTRIA;CAAS\n").to_x400(local_part)


@pytest.mark.parametrize(
    ("rows", "aftn"),
    [
        pytest.param({"register": "eg;XX;ICAO;UK;XF\n"}, "EGLLZPZX", id="4.3.2.2.2"),
        pytest.param({"caas": "XX;ICAO;HONGKONG;OTHER;V*H*\n"}, "VHHHYNYX", id="4.3.2.3.4"),
        pytest.param({"users": f"EGZZMETX;/CN=Rain/PRMD=EG{ICAO}\n"}, "EGZZMETX", id="4.3.2.4.2"),
    ],
)
def test_two_results_are_named_and_the_mail_waits(rows, aftn):
    (table,) = rows
    (finding,) = tables(**rows).ambiguities()
    assert finding.startswith(f"{table}:{TABLES[table].count(chr(10)) + 1}: ")
    assert f"{table}:2 " in finding
    with pytest.raises(Unavailable, match="ambiguous"):
        addresses(**rows).to_x400(aftn)
    assert addresses(**rows).to_x400("RPLLPALX").prmd == "SITA"


def test_one_or_address_for_two_users_4_3_2_4_2():
    rows = {"users": f"EGZZRAIN;/CN=WEATHER/O=Office/PRMD=EG{ICAO}\n"}
    assert len(list(tables(**rows).ambiguities())) == 1
    with pytest.raises(Unavailable):
        addresses(**rows).of(CONTEXT.mapper.aftn.to_x400("EGZZMETX"))


def test_a_caas_row_of_an_unknown_domain_is_named():
    assert list(tables().unused_rows()) == []
    (finding,) = tables(caas="XX;ICAO;HONKONG;HKGCAD;VHSK\n").unused_rows()
    assert finding.startswith("caas:3: this row is never used")


def test_a_repeated_row_is_not_ambiguous():
    assert list(tables(register="eg;xx;icao;eg;xf\n").ambiguities()) == []


@pytest.mark.parametrize(
    "address",
    [
        f"/S=Doe/OU=EGLLZPZX/O=AFTN/PRMD=EG{ICAO}",
        f"/OU=EGLLZPZX/O=Other/PRMD=EG{ICAO}",
        f"/OU=EGLLZPZ/O=AFTN/PRMD=EG{ICAO}",
        f"/CN=VHHHYNYX/O=HKGCAD/PRMD=HONGKONG{ICAO}",
        "/CN=Johnston/OU=Sales/O=Acme/PRMD=Acme/ADMD= /C=GB/",
    ],
)
def test_neither_scheme_has_other_attributes_2_5_1_4(address):
    assert not CONTEXT.mapper.to_mail(ORAddress.from_text(address)).endswith("@aftn.example")


def test_an_address_that_does_not_map_back_goes_on_4_5_2_2_6_1():
    known = addresses()
    assert known.of(xf("VHHHYNYX", "VH")) == "VHHHYNYX"
    assert known.inconsistency(xf("VHHHYNYX", "VH")).endswith(f"the tables give {CAAS}")
    assert known.inconsistency(ORAddress.from_text(CAAS)) is None


REGISTER = TABLES["register"]


@pytest.mark.parametrize(
    "data",
    [
        *(REGISTER.replace(";", separator).encode() for separator in (",", "\t", "|", " ; ")),
        *(
            REGISTER.replace("\n", "\r\n").encode(encoding)
            for encoding in ("utf-8-sig", "utf-16", "utf-16-le")
        ),
        f"Domaines déclarés, 2026;;;;\n;;;;\n{REGISTER}\n;;;;\n".encode("cp1252"),
        f"sep=;\n{REGISTER.lower()}".encode(),
        b'"Remark","Addressing Scheme","PRMD-name",ADMD,Country,KEY\n"a,\nb",XF,SITA,ICAO,XX,RPLLPAL\n',
    ],
)
def test_a_table_as_a_spreadsheet_saves_it(data):
    read = AftnTables()
    assert read.read("register", data, "file") == []
    assert AftnAddresses("aftn.example", read).to_x400("RPLLPALX").key == xf("RPLLPALX", "SITA").key


def test_a_column_with_another_name():
    data = REGISTER.replace("key", "Kennung").encode()
    assert AftnTables().read("register", data, "f") == [
        "f: no header row has the column key; if it has another name, set amhs.columns.key"
    ]
    assert AftnTables().read("register", data, "f", {"key": "kennung"}) == []


@pytest.mark.parametrize(
    ("table", "row", "cause"),
    [
        ("register", "EGL;XX;ICAO;EG;XF", "'EGL' must have"),
        ("register", "LF;XX;ICAO;LF;X400", "neither XF nor CAAS"),
        ("register", "LF;XX;ICAO;A-NAME-OF-17-SIGNS;XF", "PRMD"),
        ("register", "LF;XX", "ADMD is empty"),
        ("register", '"LF;XX', "quotes"),
        ("caas", "XX;ICAO;HONGKONG;;VHHH", "O is empty"),
        ("caas", "XX;ICAO;HONGKONG;Süd;VHHH", "cannot hold"),
        ("users", "EGZZ;/CN=a/PRMD=EG/ADMD=ICAO/C=XX/", "eight letters"),
        ("users", "EGZZAAAA;C=XX;A=ICAO;CN=a", "needs quotes"),
    ],
)
def test_a_bad_row_is_named(table, row, cause):
    (problem,) = AftnTables().read(table, f"{TABLES[table]}{row}\n".encode(), "f")
    assert problem.startswith(f"f:{TABLES[table].count(chr(10)) + 1}: ")
    assert cause in problem
