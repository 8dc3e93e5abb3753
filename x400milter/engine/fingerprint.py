"""Tells an MTA's second try at one mail from a second mail that looks the same."""

import hashlib
import os
import re

from msgspec import Struct

from x400milter.base.limits import MEGABYTE
from x400milter.mail.envelope import Mail

_LOOKED_INTO = MEGABYTE  # any more of a header counts as body
_END_OF_HEADER = re.compile(rb"(?:\A|\n)\r?\n")
# A pipe service may put its own lines above the MTA's trace.
_TOP_RECEIVED = re.compile(
    rb"(?>(?:From |Return-Path:|Delivered-To:|X-Original-To:).*+\n)*+Received:(.*+(?>\n[ \t].*+)*+)", re.I
)
_COMMENT = re.compile(rb"\([^()]*+\)")
_BY = re.compile(rb"\sby\s", re.I)
_QUEUE_ID = re.compile(rb"\sid\s++([A-Za-z0-9._-]{1,64})(?:[\s;]|\Z)", re.I)
_IDENTIFYING_FIELD = re.compile(rb"^(?:Message-ID|Received)[ \t]*+:", re.I | re.M)


class Fingerprint(Struct, frozen=True):
    fingerprint: bytes
    mta_queue_id: str

    def after(self, earlier: int) -> bytes:
        """For a message that follows others from the same mail, and must not pass for their repeat."""
        return (
            hashlib.sha256(b"%d\0%b" % (earlier, self.fingerprint)).digest() if earlier else self.fingerprint
        )


def fingerprint_of(mail: Mail) -> Fingerprint:
    content = mail.content
    blank_line = _END_OF_HEADER.search(content, 0, _LOOKED_INTO)
    body_start = blank_line.end() if blank_line else _LOOKED_INTO
    header = content[:body_start]
    queue_id = b""
    received = _TOP_RECEIVED.match(header)
    if received and (found := _QUEUE_ID.search(_BY.split(_COMMENT.sub(b" ", received[1]), 1)[-1])):
        # The ID stands for the field. Sendmail words the rest anew on each try, and so does the milter.
        queue_id, header = found[1], header[received.end() :]
    digest = hashlib.sha256(b"%b\0%b\0" % (mail.envelope.sender.encode(), queue_id))
    if queue_id:
        header = header.translate(None, b" \t\r\n")  # Sendmail refolds fields after the milter saw them
    elif not _IDENTIFYING_FIELD.search(header):
        digest.update(os.urandom(16))  # a repeat cannot be told from a twin, and losing one is worse
    digest.update(header)
    digest.update(b"\0")
    digest.update(memoryview(content)[body_start:])
    return Fingerprint(digest.digest(), queue_id.decode())
