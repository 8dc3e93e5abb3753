import errno
import os
import tracemalloc
from random import Random

import pytest

from tests.support.gateway import Gateway
from x400milter.base.errors import Unavailable
from x400milter.base.limits import MEGABYTE
from x400milter.runtime import service
from x400milter.runtime.spool import Spool, in_memory, in_pieces, read_part, spooled, verify

DATA = Random(1).randbytes(3 * MEGABYTE + 77)


@pytest.fixture
def config(tmp_path):
    service.state_dir(config := Gateway(tmp_path, "a").config())
    return config


def filled(config, data=DATA):
    spool = Spool(config)
    for piece in in_pieces(data, 65_000):
        spool.append(piece)
    return spool


@pytest.mark.parametrize("size", [0, 1, MEGABYTE, MEGABYTE + 1, 2 * MEGABYTE, len(DATA)])
def test_only_a_large_content_goes_to_a_file_and_that_has_no_name(config, size):
    for content in (filled(config, DATA[:size]).finish(), spooled([DATA[:size]], config)):
        assert in_memory(content) == DATA[:size]
        assert isinstance(content, memoryview) == (size > MEGABYTE)
        assert read_part(content, size // 2, size + 9) == DATA[size // 2 : size]
    assert not list(config.gateway.state_dir.iterdir())


@pytest.mark.parametrize("size", [0, 5, MEGABYTE, MEGABYTE + 5, 3 * MEGABYTE + 5, 9 * MEGABYTE])
def test_a_transfer_can_resume_from_any_offset(config, size):
    spool = filled(config)
    spool.truncate(size)
    spool.append(b"other")
    assert len(spool) == min(size, len(DATA)) + 5
    assert in_memory(spool.finish()) == DATA[:size] + b"other"


@pytest.mark.parametrize("good_writes", [0, 2, 3])
@pytest.mark.parametrize("short", [False, True])
def test_it_moves_to_memory_when_the_disk_fills(config, monkeypatch, good_writes, short):
    real, writes = os.pwrite, iter(range(good_writes))

    def pwrite(file, data, at):
        if next(writes, None) is not None:
            return real(file, data, at)
        if short:
            return real(file, data[:10], at)
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "pwrite", pwrite)
    content = filled(config).finish()
    assert isinstance(content, bytes) and content == DATA


def test_it_leaves_the_queue_its_room(tmp_path):
    gateway = Gateway(tmp_path, "a")
    gateway.settings["queue"]["min_free"] = 2**60
    service.state_dir(config := gateway.config())
    content = filled(config).finish()
    assert isinstance(content, bytes) and content == DATA


def test_damage_to_the_file_is_noticed_by_all_that_pass_a_content_on(config, monkeypatch):
    real = os.pwrite
    with monkeypatch.context() as patch:
        patch.setattr(os, "pwrite", lambda f, data, at: real(f, bytes(len(data)) if at else data, at))
        content = filled(config).finish()
    assert read_part(content, 0, 10) == DATA[:10]
    for use in (verify, in_memory, lambda c: spooled([c[9:]], config), lambda c: read_part(c, 9, len(c))):
        with pytest.raises(Unavailable, match="check the disk"):
            use(content)


def test_what_is_cut_off_leaves_the_disk(config):
    spool = filled(config)
    spool.truncate(MEGABYTE + 5)
    assert os.fstat(spool._open()).st_size == MEGABYTE


def test_a_large_piece_is_not_copied_whole(config):
    spool, piece = Spool(config), bytes(12 * MEGABYTE)
    tracemalloc.start()
    try:
        spool.append(piece)
        assert tracemalloc.get_traced_memory()[1] < 4 * MEGABYTE
    finally:
        tracemalloc.stop()
