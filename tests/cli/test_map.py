import pytest
from click.testing import CliRunner

from tests.support.environment import shared
from x400milter.cli.root import root
from x400milter.x400.address.model import ORAddress

CONFIG = str(shared("samples/gateway/x400milter.toml"))
ROWS = [
    line.split("\t")
    for line in shared("samples/gateway/addresses.tsv").read_text().splitlines()
    if not line.startswith("#")
]


def run(direction, *arguments):
    return CliRunner().invoke(root, ["map", direction, "-c", CONFIG, *arguments])


@pytest.mark.parametrize(("direction", "mail", "x400", "why"), ROWS)
def test_the_sample_addresses(direction, mail, x400, why):
    if direction != "to-mail":
        assert run("to-x400", mail).stdout == f"{x400}\n", why
    if direction != "to-x400":
        assert run("to-mail", x400).stdout == f"{mail}\n", why


def test_an_address_pasted_with_its_name():
    assert ORAddress.from_text(run("to-x400", "Jo Doe <doe@Widget.COM>").stdout).organization == "Widget"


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
