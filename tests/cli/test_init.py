import subprocess
import sys

import pytest
from click.testing import CliRunner

from x400milter.cli.root import root
from x400milter.config.load import load

SITE = ["--domain", "gw.example", "--or-address", "/O=Gateway/PRMD=Example/ADMD= /C=GB/"]


def init(path, *options):
    return CliRunner().invoke(root, ["init", "-c", str(path), *options])


@pytest.mark.parametrize("mta", ["postfix", "sendmail"])
def test_it_writes_a_private_configuration_and_prints_a_script(tmp_path, mta):
    path = tmp_path / "etc" / "x.toml"
    result = init(
        path, "--mta", mta, "--milter", "divert", "--transport", "pipe", "--mail-domain", "a.b", *SITE
    )
    assert result.exit_code == 0, result.output
    config = load(path)
    assert (config.gateway.domain, config.mail.milter_mode, config.mail.domains) == (
        "gw.example",
        "divert",
        ("a.b",),
    )
    assert not path.stat().st_mode & 0o007
    subprocess.run(["sh", "-n"], input=result.stdout, text=True, check=True)
    assert "gw.example" in result.stdout
    assert "example.org" not in result.stdout
    assert "-c /etc/x400milter" not in result.stdout


def test_it_replaces_a_file_only_when_told_to(tmp_path):
    path = tmp_path / "x.toml"
    path.write_text("mine")
    assert init(path, "--mta", "postfix", *SITE).exit_code == 78
    assert path.read_text() == "mine"
    assert init(path, "--mta", "postfix", "--force", *SITE).exit_code == 0
    assert init(path, "--mta", "postfix", *SITE).exit_code == 0


@pytest.mark.parametrize(
    ("option", "value", "named"),
    [
        ("--domain", "a b\nEND", "domain"),
        ("--or-address", "/O=x/", "or_address"),
        ("--mail-domain", "@", "domains"),
    ],
)
def test_a_bad_value_is_named_and_nothing_is_written(tmp_path, option, value, named):
    result = init(tmp_path / "x.toml", "--mta", "postfix", *SITE, option, value)
    assert (result.exit_code, result.stdout) == (78, "")
    assert named in result.stderr
    assert not list(tmp_path.iterdir())


def test_the_unit_may_write_to_a_queue_in_another_place(tmp_path):
    assert (
        f"ReadWritePaths=.*|& {tmp_path}/state|"
        in init(tmp_path / "x.toml", "--mta", "postfix", *SITE).stdout
    )


def test_the_milter_is_not_offered_without_pymilter(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "Milter", None)
    result = init(tmp_path / "x.toml", "--mta", "postfix", "--milter", "check", *SITE)
    assert (result.exit_code, "needs pymilter" in result.stderr) == (78, True)
