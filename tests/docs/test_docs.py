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


def anchors(page):
    """The names that GitHub gives to a page's headings."""
    headings = re.findall(r"(?m)^#+ (.*)", re.sub(r"(?ms)^```.*?^```", "", page.read_text()))
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)", page.read_text())
    targets = [(page.parent / file if file else page, anchor) for file, anchor in links]
    assert [file for file, _ in targets if not file.exists()] == []
    assert [(file.name, anchor) for file, anchor in targets if anchor and anchor not in anchors(file)] == []


def test_the_index_lists_every_page():
    index = (ROOT / "docs/README.md").read_text()
    assert [page.name for page in PAGES if page.name != "README.md" and f"({page.name})" not in index] == []
    assert "(docs/README.md)" in PAGES[0].read_text()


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
