"""Address tables and a gateway for AMHS, and short ways to convert through it."""

from msgspec.structs import replace

from tests.support import mixer
from x400milter.amhs.addresses import AftnAddresses
from x400milter.amhs.tables import AftnTables
from x400milter.base.profile import Profile
from x400milter.mixer.address.mapper import AddressMapper
from x400milter.mixer.context import MixerContext
from x400milter.x400.address.model import ORAddress
from x400milter.x400.common import ORName
from x400milter.x400.p1.envelope import Recipient
from x400milter.x400.p2.body import IA5Text

TABLES = {
    "register": "key;C;ADMD;PRMD;scheme\nEG;XX;ICAO;EG;XF\nRP;XX;ICAO;RP;XF\nRPLLPAL;XX;ICAO;SITA;XF\n"
    "VH;XX;ICAO;HONGKONG;CAAS\n",
    "caas": "C;ADMD;PRMD;O;location\nXX;ICAO;HONGKONG;HKGCAD;VH**\n",
    "users": "aftn;or_address\nEGZZMETX;/CN=Weather/O=Office/PRMD=EG/ADMD=ICAO/C=XX/\n",
}
LONDON, HONG_KONG, DUTY = "EGLLZPZX@aftn.example", "VHHHYNYX@aftn.example", "EGZZOPSX@aftn.example"
BASIC, EXTENDED = Profile(audience="amhs"), Profile(audience="amhs", ats_form="extended")
PLAN = b"(FPL-BAW123-IS\r\n-A320/M-SDFG/S\r\n-EGLL0900)\r\n"
HEADER = b"\x01PRI: FF\r\nFT: 060708\r\n\x02"


def tables(**more_rows):
    result = AftnTables()
    for table, text in TABLES.items():
        assert result.read(table, (text + more_rows.get(table, "")).encode(), table) == []
    return result


def addresses(**more_rows):
    return AftnAddresses("aftn.example", tables(**more_rows))


def xf(aftn, prmd="EG"):
    return ORAddress.from_text(f"/OU={aftn}/O=AFTN/PRMD={prmd}/ADMD=ICAO/C=XX/")


def context(**more_rows):
    mapper = AddressMapper("gw.example", xf("EGZZYGWX"), aftn=addresses(**more_rows))
    return MixerContext(
        "gw.example", xf("EGZZYGWX"), "gw", "postmaster@gw.example", mapper, may_send_ss=DUTY.__eq__
    )


CONTEXT = context()


def name(address):
    return ORName(CONTEXT.mapper.to_x400(address))


def sent(header="Subject: plan", profile=BASIC, context=CONTEXT, **options):
    return mixer.sent(
        header, profile, context, **{"sender": LONDON, "to": (HONG_KONG,), "body": PLAN} | options
    )


def message(body=(IA5Text(HEADER + PLAN),), heading=None, **members):  # noqa: B008
    """An ATS message from London to Hong Kong."""
    usual = {"originator": name(LONDON), "recipients": (Recipient(name(HONG_KONG), 1),)}
    return replace(mixer.message(mixer.content(body=body, **heading or {})), **usual | members)


def add_section(gateway, **settings):
    for table, text in TABLES.items():
        (gateway.folder / f"{table}.csv").write_text(text)
    gateway.settings["amhs"] = {"domain": "aftn.example", **{t: f"{t}.csv" for t in TABLES}, **settings}
