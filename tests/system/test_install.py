"""The package works outside the checkout."""

import shutil
import subprocess
import sys
import sysconfig
import tomllib
from importlib import metadata
from itertools import chain
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from tests.support.environment import ROOT, copy_checkout, program
from x400milter.cli.root import root


def run(*command, cwd):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def source(tmp_path):
    """A repository with the files that this one would commit."""
    git, copy = program("git"), tmp_path / "source"
    copy_checkout(copy)
    run(git, "init", "-q", cwd=copy)
    run(git, "add", ".", cwd=copy)
    run(git, "-c", "user.name=test", "-c", "user.email=test@example.org", "commit", "-qm", "Test", cwd=copy)
    return copy


@pytest.mark.parametrize("way", ["wheel", "git"])
def test_the_demo_runs_from_an_installation(source, tmp_path, way):
    if way == "wheel":
        run(sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, cwd=source)
        (package,) = tmp_path.glob("*.whl")
    else:
        package = f"git+file://{source}"
    venv = tmp_path / "venv"
    run(sys.executable, "-m", "venv", "--without-pip", venv, cwd=tmp_path)
    # The dependencies come from the tests' own environment, so that the test needs no network.
    (site_packages,) = venv.glob("lib/*/site-packages")
    (site_packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    pip = (venv / "bin/python", "-m", "pip", "install", "--no-index", "--no-build-isolation", "--no-deps")
    run(*pip, "--ignore-installed", package, cwd=tmp_path)
    shutil.rmtree(source)
    where = run(venv / "bin/python", "-c", "import x400milter; print(x400milter.__file__)", cwd=tmp_path)
    assert Path(where.strip()).is_relative_to(venv)
    shown = run(venv / "bin/x400milter", "demo", cwd=tmp_path)
    assert shown.count("ok: ") == 4
    assert "transferred to globex" in shown
    assert "(mail)" not in shown


def test_every_command_and_setting_has_its_place_in_the_man_pages(tmp_path):
    run(sys.executable, "-P", ROOT / "packaging/help_files.py", tmp_path, cwd=tmp_path)
    for name, command in ((name, root.get_command(None, name)) for name in root.list_commands(None)):
        page = (tmp_path / f"man/man1/x400milter-{name}.1").read_text().replace("\\-", "-")
        for one in (command, *getattr(command, "commands", {}).values()):
            options = [option for option in one.params if not getattr(option, "hidden", True)]
            assert [option.opts for option in options if option.opts[-1] not in page] == []
    assert "\\fBstate_dir\\fR (default: " in (tmp_path / "man/man5/x400milter.toml.5").read_text()
    run("bash", "-n", "bash-completion/completions/x400milter", cwd=tmp_path)


def test_the_changelog_starts_with_this_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert (ROOT / "CHANGELOG.md").read_text().startswith(f"# Changelog\n\n## {version}\n")


def test_the_lowest_version_that_is_allowed_of_each_library_is_the_one_that_is_tested():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    for line in chain(project["dependencies"], *project["optional-dependencies"].values()):
        needed = Requirement(line)
        lowest = [one.version for one in needed.specifier if one.operator == ">="]
        assert lowest == [metadata.version(needed.name)], line


def test_the_scripts_ask_for_the_python_that_the_wheel_does():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert project["requires-python"] == ">=" + (ROOT / ".python-version").read_text().strip()
