import os

import pytest
from hypothesis import HealthCheck, settings

os.environ.pop("PYTHONUNBUFFERED", None)  # commands must run as they do for users
os.umask(0o022)  # the MTAs' users must get at the tests' files

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")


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
