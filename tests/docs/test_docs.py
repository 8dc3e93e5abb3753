"""The docs say what the code does."""

import re

import pytest

import x400milter
from tests.support.environment import ROOT
from x400milter.config.reference import reference

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MINIMAL = '[gateway]\ndomain = "gw.example"\nor_address = "/O=Gateway/ADMD= /C=GB/"\nmta_name = "gw"\n'


def test_the_configuration_reference_is_current():
    assert (ROOT / "docs/configuration.md").read_text() == reference(), "run `make generated`"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#\s]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def test_the_library_example_runs_and_names_the_whole_api(tmp_path, monkeypatch):
    page = (ROOT / "docs/library.md").read_text()
    (tmp_path / "x400milter.toml").write_text(MINIMAL)
    monkeypatch.chdir(tmp_path)
    exec(re.search(r"```python\n(.*?)```", page, re.S)[1], {})
    assert [name for name in x400milter.__all__ if f"`{name}" not in page] == []


def test_the_library_raises_its_own_errors(tmp_path):
    with pytest.raises(x400milter.ConfigError, match="cannot be read"):
        x400milter.Gateway(tmp_path / "x400milter.toml")
    (tmp_path / "x400milter.toml").write_text(MINIMAL)
    gateway = x400milter.Gateway(tmp_path / "x400milter.toml")
    with pytest.raises(x400milter.AddressError):
        gateway.address_to_x400("no address")
    with pytest.raises(x400milter.Error, match=r"not an X\.400 message"):
        gateway.x400_to_mail(b"junk")
    with pytest.raises(x400milter.Error, match="no peer 'x'"):
        gateway.mail_to_x400(b"\r\n", sender="", recipients=["a@b.example"], peer="x")


def test_the_files_that_the_architecture_names_exist():
    named = re.findall(r"`(?:x400milter/)?(\w+/[\w/]+\.py)`", (ROOT / "docs/architecture.md").read_text())
    assert len(named) > 20
    assert [name for name in named if not (ROOT / "x400milter" / name).exists()] == []
