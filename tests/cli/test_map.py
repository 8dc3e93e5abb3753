import pytest
from click.testing import CliRunner

from tests.support.addresses import SMALL_CONFIG
from x400milter.cli.root import root
from x400milter.x400.address.model import ORAddress

GATEWAY = "/O=Gateway/PRMD=Example/ADMD= /C=GB/"
MILL = "/O=Mill/ADMD=Tele/C=FI/"
BOTH_WAYS = {
    "an initial and a unit": ("K.Aho@Saws.mill.example", f"/I=K/S=Aho/OU=Saws{MILL}"),
    "a generation": ("/I=K/S=Aho/GQ=3/@Saws.mill.example", f"/I=K/S=Aho/GQ=3/OU=Saws{MILL}"),
    "a whole name, and a dot in the prefix": (
        "Eva.J.P.Smit@A-I.Delft.uni.example",
        "/G=Eva/I=JP/S=Smit/OU=A-I/O=Delft/PRMD=NL.EDU/ADMD=NET 400/C=NL/",
    ),
    "an omitted level": ("aho@Yard.rail.example", "/S=aho/OU=Yard/PRMD=Rail/ADMD=Tele/C=FI/"),
    "a gap below the prefix": ("/S=Help/O=shop/@post.example", "/S=Help/O=shop/ADMD=Post/C=no/"),
    "a level that is no label": (
        '"/S=pilot/O=West Quay/"@ports.example',
        "/S=pilot/O=West Quay/PRMD=Ports/ADMD=Post/C=SE/",
    ),
    "every label": ("ek@crane.east.ports.example", "/S=ek/OU=crane/O=east/PRMD=Ports/ADMD=Post/C=SE/"),
    "no rule": ("Li_Wu@far.example", f"/RFC-822=Li(u)Wu(a)far.example{GATEWAY}"),
    "no name, under a rule": ("k_aho@mill.example", f"/RFC-822=k(u)aho(a)mill.example{MILL}"),
    "a blank ADMD": ('"/S=Roy/O=Inc/ADMD= /C=CA/"@gw.example', "/S=Roy/O=Inc/ADMD= /C=CA/"),
    "separators in a value": (
        "/DD.BOX=A$=1$/2/S=Roy/ADMD=Tel/C=CA/@gw.example",
        "/DD.BOX=A$=1$/2/S=Roy/ADMD=Tel/C=CA/",
    ),
}


def run(direction, *arguments):
    return CliRunner().invoke(root, ["map", direction, "-c", str(SMALL_CONFIG), *arguments])


@pytest.mark.parametrize(("mail", "x400"), BOTH_WAYS.values(), ids=BOTH_WAYS)
def test_an_address_maps_both_ways(mail, x400):
    assert run("to-x400", mail).stdout == f"{x400}\n"
    assert run("to-mail", x400).stdout == f"{mail}\n"


def test_a_missing_admd_is_one_space():
    assert run("to-x400", "/S=Roy/O=Inc/C=CA/@gw.example").stdout == "/S=Roy/O=Inc/ADMD= /C=CA/\n"


@pytest.mark.parametrize(
    ("x400", "mail"),
    [
        ("c=SE;a=Post;p=Ports;o=East;s=Ek;g=Lena;", "Lena.Ek@East.ports.example"),
        ("C=SE; A=Post; P=Ports; DDA:RFC-822=li(u)wu(a)far.example", "li_wu@far.example"),
    ],
)
def test_the_spelling_of_business_cards(x400, mail):
    assert run("to-mail", x400).stdout == f"{mail}\n"


def test_an_address_pasted_with_its_name():
    assert ORAddress.from_text(run("to-x400", "Jo Doe <doe@mill.example>").stdout).organization == "Mill"


@pytest.mark.parametrize(
    ("direction", "address", "cause"),
    [
        ("to-x400", "nobody", "is not a mail address"),
        ("to-mail", "a@b.example", "is not an O/R address"),
        ("to-mail", "/S=Doe/", "only part of an O/R address"),
    ],
)
def test_a_bad_address_gets_one_line_and_exit_65(direction, address, cause):
    result = run(direction, address)
    assert (result.exit_code, result.stdout, result.stderr.count("\n")) == (65, "", 1)
    assert cause in result.stderr
