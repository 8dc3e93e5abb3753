"""The reader of winmail.dat by itself, which is far quicker than within a whole mail."""

from fuzz.common import attempt
from fuzz.targets import people
from x400milter.base.limits import DEFAULT_LIMITS
from x400milter.mail.formatted import tnef


def seeds():
    return list(dict.fromkeys(seed for seed in people.seeds() if seed.startswith(tnef.SIGNATURE)))


def check(data):
    if winmail := attempt(tnef.read, data, DEFAULT_LIMITS):
        (winmail.subject + winmail.sender + winmail.text + winmail.html).encode()
        attempt(tnef.expand_rtf, winmail.compressed_rtf)
        assert sum(len(attachment.data) for attachment in winmail.attachments) <= len(data)
        for attachment in winmail.attachments:
            (attachment.name + attachment.media_type).encode()
