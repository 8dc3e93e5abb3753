from datetime import UTC, datetime

import pytest

from tests.support.agent import message
from x400milter.agent.admin import queue_list
from x400milter.base.errors import Error
from x400milter.cli import message_files
from x400milter.mail.envelope import Envelope, Mail, Recipient
from x400milter.mail.mule import Payload, write_stored
from x400milter.x400.p1.apdu import encode_apdu


async def test_what_has_a_form_as_mail_is_written_and_the_rest_is_named(qmgr, tmp_path, monkeypatch):
    monkeypatch.setattr(message_files.os, "umask", int)
    mail = Mail(Envelope("sam@b.example", (Recipient("ann@a.example"),)), b"Subject: By radio\r\n\r\nHi\r\n")
    broken = await qmgr.accept(b"\xa0\x03abc", "b")
    mule = await qmgr.accept(write_stored(Payload(mail), datetime.now(UTC)), "b", "mule")
    x400 = await qmgr.accept(encode_apdu(message("ann@a", subject="Order 7")), "b")
    with (
        queue_list.export(qmgr.config, queue_list.EVERYTHING, as_mail=True) as contents,
        pytest.raises(Error, match=f"{broken} cannot be written as mail"),
    ):
        message_files.write_contents(contents, tmp_path / "saved")
    written = {file.name: file.read_bytes() for file in (tmp_path / "saved").iterdir()}
    assert written.keys() == {f"{mule}.eml", f"{x400}.eml"}
    assert written[f"{mule}.eml"].endswith(mail.content)
    assert b"\r\nSubject: Order 7\r\n" in written[f"{x400}.eml"]
