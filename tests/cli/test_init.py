import re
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
    assert init(path, "--mta", "sendmail", "--force", *SITE).exit_code == 0
    assert (tmp_path / "x.toml.bak").read_text() == "mine"
    assert "Postfix" in (tmp_path / "x.toml.bak.1").read_text()


def test_a_second_run_keeps_an_edited_file_and_follows_it(tmp_path):
    path = tmp_path / "x.toml"
    first = init(path, "--mta", "postfix", *SITE)
    path.write_text(edited := path.read_text() + '[peer.one]\npassword = "secret"\n')
    second = init(path, "--mta", "postfix", *SITE, "--domain", "other.example")
    assert (second.exit_code, second.stdout, path.read_text()) == (0, first.stdout, edited)
    assert "gateway.domain stays gw.example, and is not other.example" in second.stderr


@pytest.mark.parametrize("mta", ["postfix", "sendmail"])
@pytest.mark.parametrize("senders", [[], ["--senders", "local"], ["--senders", "anyone"]])
def test_it_warns_unless_told_who_may_send(tmp_path, mta, senders):
    result = init(tmp_path / "x.toml", "--mta", mta, *senders, *SITE)
    assert ("anyone on the Internet" in result.stderr) == (not senders)
    subprocess.run(["sh", "-n"], input=result.stdout, text=True, check=True)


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


def test_local_senders_never_close_the_sites_own_domain(tmp_path):
    result = init(
        tmp_path / "x.toml", "--mta", "postfix", "--senders=local", "--mail-domain=a.gw.example", *SITE
    )
    assert (result.exit_code, "would close a.gw.example" in result.stderr) == (78, True)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "named"),
    [(SITE, "--mta"), (["--mta=postfix"], "--domain"), (["--mta=postfix", *SITE, "--bounce"], "--undo")],
)
def test_a_missing_option_is_named(tmp_path, options, named):
    result = init(tmp_path / "x.toml", *options)
    assert (result.exit_code, named in result.stderr) == (2, True)


def test_the_packages_units_are_never_shadowed(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["/usr/bin/x400milter"])
    script = init(tmp_path / "x.toml", "--mta", "postfix", *SITE).stdout
    loop = re.search(r"(?ms)^for unit .*?^done", script)[0]
    subprocess.run(["sh", "-ec", loop.replace("/etc/systemd/system", f"{tmp_path}/units")], check=True)
    assert {path.suffix for path in (tmp_path / "units").iterdir()} == {".d"}
    lines = (tmp_path / "units/x400milter.service.d/10-init.conf").read_text().splitlines()
    start = f"ExecStart=/usr/bin/x400milter serve -c {tmp_path}/x.toml"
    assert lines[:4] == ["[Service]", "ExecStart=", "ExecReload=", start]
