"""Mail in pieces, from `pipe` and the milter."""

import io
import sys
from types import SimpleNamespace

import pytest

from tests.support.smtp_sink import SmtpSink
from x400milter.cli import pipe
from x400milter.engine.lmtp.client import LmtpClient


@pytest.mark.parametrize("piece", [1, 2, 3, 100])
def test_line_ends_and_dots_are_right_wherever_a_piece_ends(tmp_path, monkeypatch, piece):
    monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=io.BytesIO(b".\n..\r\n.\r\na\r.\r\r\n.b\r")))
    monkeypatch.setattr(pipe, "_PIECE", piece)
    with SmtpSink(tmp_path / "s") as sink:
        client = LmtpClient(str(tmp_path / "s"))
        [reply] = client.send(b"<>", [b"<a@b>"], pipe._input_with_crlf())
        client.close()
    assert reply.accepted and sink.received[0].content == b".\r\n..\r\n.\r\na\r.\r\r\n.b\r\r\n"
