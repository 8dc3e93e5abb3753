import gc
import os
import sys
import tempfile
from collections import Counter

import pytest
from hypothesis import HealthCheck, settings

from tests.support import warm

gc.set_threshold(50_000)  # as the gateway does
os.environ.pop("PYTHONUNBUFFERED", None)  # commands must run as they do for users
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each process compiles all that it imports
sys.dont_write_bytecode = False
os.umask(0o022)  # the MTAs' users must get at the tests' files
if len(tempfile.gettempdir()) > 16:  # tests make sockets in there, and a socket's path has at most 107 bytes
    os.environ["TMPDIR"] = tempfile.tempdir = "/tmp"

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")

# These start processes and take longest. Run first, they leave short files to even out the workers' ends.
_SLOW = (
    "tests/system/",
    "tests/engine/test_mtas",
    "tests/agent/channels/",
    "tests/limits/",
    "tests/runtime/",
)
# These start x400milter as a user does, since they are about that or measure its memory. See support/warm.py.
_COLD = (
    "tests/limits/",
    "tests/system/test_manual.py",
    "tests/system/test_serve.py",
)


@pytest.fixture(autouse=True)
def usual_umask():
    """A command that a test runs in this process may set its own."""
    yield
    os.umask(0o022)


@pytest.fixture
def store():
    """Where a gateway has its queue. The mark `both_stores` runs a test with each."""
    return "sqlite"


def pytest_generate_tests(metafunc):
    if "store" in metafunc.fixturenames and metafunc.definition.get_closest_marker("both_stores"):
        metafunc.parametrize("store", ["sqlite", "postgresql"])


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: not item.nodeid.startswith(_SLOW))


def pytest_collection_finish():
    gc.freeze()  # or each full collection goes through all tests


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    warm.enabled = not item.nodeid.startswith(_COLD)


def pytest_terminal_summary(terminalreporter):
    """One line for each reason to skip, with the folders of its tests."""
    folders = {}
    for report in terminalreporter.stats.get("skipped", ()):
        reason = report.longrepr[2].removeprefix("Skipped: ")
        folders.setdefault(reason, Counter())[report.nodeid.split("/")[1]] += 1
    if folders:
        terminalreporter.section("skipped (see CONTRIBUTING.md)", yellow=True)
    for reason, counts in sorted(folders.items()):
        terminalreporter.line(f"{counts.total():4}  {reason} (tests of {', '.join(sorted(counts))})")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _no_skip_in_ci((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _no_skip_in_ci((yield))


def _no_skip_in_ci(report):
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"skipped, which CI does not allow: {report.longrepr}"
    return report
