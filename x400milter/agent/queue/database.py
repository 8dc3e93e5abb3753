"""What the SQL that both databases share is run on.

That SQL is written in SQLite's spelling, and keeps to what PostgreSQL also has. The connection to PostgreSQL
translates two things: the marks for parameters, and `a = b COLLATE NOCASE`.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Protocol


class Rows(Protocol):
    def __iter__(self) -> Iterator[Any]: ...

    def fetchone(self) -> Any: ...

    def fetchall(self) -> list[Any]: ...


class Sql(Protocol):
    def execute(self, query: str, parameters: Sequence[Any] = (), /) -> Rows: ...

    def executemany(self, query: str, rows: Iterable[Sequence[Any]], /) -> object: ...


class Database(Protocol):
    """Both methods raise Unavailable. `large` work takes long, and must stay off the event loop."""

    async def read[T](self, query: Callable[[Sql], T], *, large: bool = False) -> T: ...

    async def write[T](self, change: Callable[[Sql], T], *, large: bool = False) -> T:
        """In one transaction. It may be run twice, and must do no harm if it is committed twice."""
