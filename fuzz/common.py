"""What several targets need."""

import re
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from unittest import mock

from x400milter.base.errors import Error

ROOT = Path(__file__).resolve().parents[1]
NOW = datetime(2026, 3, 2, 12, tzinfo=UTC)
_SAMPLES = ROOT.parent / "shared" / "samples"
_BARE = re.compile(rb"\0|\r(?!\n)|(?<!\r)\n")


def sample_paths(pattern):
    """Other people's samples, where they are at hand."""
    return sorted(_SAMPLES.glob(pattern))


def samples(pattern, longest=8192):
    return [path.read_bytes() for path in sample_paths(pattern) if path.stat().st_size <= longest]


def manual_blocks(language, pattern="*.md"):
    """The examples in our own manual."""
    pages = (page.read_bytes() for page in sorted((ROOT / "docs").glob(pattern)))
    return [block for page in pages for block in re.findall(rb"```%b\n(.*?)```" % language, page, re.S)]


def attempt(parser, *arguments, **options):
    """What the parser gives, or None if it refuses with an error of ours that says why."""
    try:
        return parser(*arguments, **options)
    except Error as error:
        assert str(error), "a refusal names no cause"
        return None


def text_of(data):
    return data.decode("utf-8", "replace")


def assert_one_line(text):
    assert not re.search(r"[\0\r\n]", text), f"a line holds CR, LF or NUL: {text!r}"


def assert_sound_lines(data):
    assert not _BARE.search(data), f"a bare CR, LF or NUL is in {data!r}"


@contextmanager
def only_files(contents):
    """Stands in for the disk, so that no path in a fuzzed file leads to a real one."""

    def read_bytes(path):
        if path.name not in contents:
            raise FileNotFoundError(2, "No such file or directory")
        return contents[path.name]

    with mock.patch.object(Path, "read_bytes", read_bytes):
        yield
