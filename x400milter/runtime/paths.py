"""Whether a file is there, where a wrong "no" would do harm."""

from pathlib import Path


def exists(path: Path) -> bool:
    """Raises OSError if that cannot be told.

    `Path.exists` says no then, so that a queue in a closed folder or on a failing disk would pass for none.
    """
    try:
        path.stat()
    except FileNotFoundError, NotADirectoryError:
        return False
    return True
