"""`map`, `route`, `convert` and `config check` with AFTN addresses."""

import pytest
from click.testing import CliRunner

from tests.support import amhs
from tests.support.gateway import Gateway
from x400milter.cli.root import root
from x400milter.x400.p1.apdu import decode_apdu


@pytest.fixture
def site(tmp_path):
    gateway = Gateway(tmp_path, "a")
    amhs.add_section(gateway, ss_senders=[amhs.DUTY])
    gateway.add_peer("b", routes=["/ADMD=ICAO/C=XX/"], profile={"audience": "amhs", "aftn_gateway": True})
    return gateway


def run(site, *arguments, **options):
    return CliRunner().invoke(root, [*arguments, "-c", str(site.write())], **options)


def test_map_and_route_name_the_rows(site):
    mapped = run(site, "map", "to-x400", amhs.HONG_KONG)
    assert mapped.stdout == f"{amhs.name(amhs.HONG_KONG).address}\n"
    for text in (mapped.stderr, run(site, "route", amhs.HONG_KONG).output):
        assert "register.csv:5: the key VH gives" in text
        assert "caas.csv:2: the location VH** gives O=HKGCAD" in text
    back = run(site, "map", "to-mail", "/CN=Weather/O=Office/PRMD=EG/ADMD=ICAO/C=XX/")
    assert (back.stdout, "users.csv:2" in back.stderr) == ("EGZZMETX@aftn.example\n", True)


def test_config_check_names_each_bad_or_ambiguous_row(site):
    (site.folder / "register.csv").write_text(amhs.TABLES["register"] + "E;XX;ICAO;E;XF\nEG;XX;ICAO;UK;XF\n")
    (site.folder / "users.csv").write_text("aftn;or_address\nEG;/C=XX/\n")
    result = run(site, "config", "check")
    assert result.exit_code != 0
    assert [row in result.output for row in ("register.csv:6", "register.csv:7", "users.csv:2")] == [True] * 3


def test_convert_with_flags_and_with_a_peer(site):
    def convert(*flags, text=b"TEXT"):
        addresses = "--from", amhs.DUTY, "--to", amhs.LONDON
        return run(site, "convert", "to-x400", *addresses, *flags, input=b"X-ATS-Priority: SS\r\n\r\n" + text)

    assert b"PRI: SS" in bytes(decode_apdu(convert("--audience", "amhs").stdout_bytes).content)
    assert bytes(decode_apdu(convert("--ats-form", "extended").stdout_bytes).content).endswith(b"\x04TEXT")
    assert "1800" in convert("--peer", "b", text=b"A" * 1801).stderr
    assert convert("--peer", "b", "--audience", "people", text=b"A" * 1801).exit_code == 0
