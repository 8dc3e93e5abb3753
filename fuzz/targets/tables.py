"""Mapping tables as files, and their rules as PX records."""

from fuzz.common import assert_one_line, attempt, manual_blocks, samples
from tests.support.addresses import GATEWAY, PAIRS, SMALL_CONFIG
from x400milter.base.text import decode_saved
from x400milter.directory.mapping import px
from x400milter.mixer.address.mapper import AddressMapper
from x400milter.mixer.address.tables import TABLE_NAMES, Tables
from x400milter.x400.address.model import ORAddress

GATEWAY_ADDRESS = ORAddress.from_text(GATEWAY)


def seeds():
    lines = [line for table in samples("tables/*", 10**7) for line in table.splitlines(True)[::50][:30]]
    return [
        *(f"{domain}#{prefix}#\n{prefix}#{domain}#\n".encode() for domain, prefix in PAIRS.items()),
        "# saved on Windows\r\na.example#~dd$x.O$a.ADMD$ .C$GB#\r\n".encode("utf-16"),
        b"O-a-h-b.PRMD.ADMDb.C-GB.G",
        *(block for block in manual_blocks(b"") if b"$" in block),
        *(table.read_bytes() for table in sorted(SMALL_CONFIG.parent.glob("*.txt"))),
        *lines,
    ]


def check(data):
    text = attempt(decode_saved, data, "table") or ""
    attempt(px.read_record, "a.example", text.split("."), by_domain=len(data) % 2 == 1)
    tables = Tables()
    for name in TABLE_NAMES:
        assert all(problem.startswith("table:") for problem in tables.read(name, text, "table"))
    mapper = AddressMapper("gw.example", GATEWAY_ADDRESS, [tables])
    for name, rule in list(tables.rules())[:4]:
        assert_one_line("".join(attempt(px.write_record, name, rule) or ()))
        assert_one_line(attempt(mapper.to_mail, rule.address) or "")
        if address := attempt(mapper.to_x400, f"Jo.Doe@sales.{rule.domain}"):
            assert ORAddress.from_text(str(address)).key == address.key
            assert_one_line(attempt(mapper.to_mail, address) or "")
