import sys

import pytest

from x400milter.base.errors import ConfigError
from x400milter.runtime.extras import require_extra


def test_a_library_that_is_not_installed_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "ldap", None)
    with pytest.raises(ConfigError) as refused:
        require_extra("ldap", "ldap.servers:")
    assert str(refused.value) == "ldap.servers: needs python-ldap; install x400milter[ldap]"


def test_one_that_lacks_its_c_library_names_debians_package(tmp_path, monkeypatch):
    (tmp_path / "psycopg.py").write_text("raise ImportError('no pq wrapper available.\\nAttempts made:')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "psycopg", raising=False)
    with pytest.raises(ConfigError) as refused:
        require_extra("postgresql", "queue.database:")
    assert str(refused.value) == (
        "queue.database: needs psycopg, which does not load (no pq wrapper available.);"
        " on Debian, install libpq5"
    )
