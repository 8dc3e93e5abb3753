"""Carries reports and notifications through the entry points of the mixer."""

import email
import email.policy
import subprocess
import sys
from datetime import UTC, datetime

from tests.support.addresses import mapper
from tests.support.environment import program, shared
from x400milter.base.profile import Profile
from x400milter.mail.envelope import Envelope, Mail, Recipient
from x400milter.mixer.context import MixerContext
from x400milter.mixer.to_mail import to_mail
from x400milter.mixer.to_x400 import to_x400
from x400milter.x400.p1.apdu import decode_apdu, encode_apdu

NOW = datetime(2026, 3, 2, 12, tzinfo=UTC)
_MAPPER = mapper()
CONTEXT = MixerContext("gw.example", _MAPPER.gateway_address, "gw", "postmaster@gw.example", _MAPPER)


def apdus_for(content, sender="", to=("J.Doe@Widget.COM",), context=CONTEXT, **profile):
    """As a peer would decode them."""
    mail = Mail(Envelope(sender, tuple(map(Recipient, to))), content)
    converted = to_x400(mail, context, Profile(**profile), NOW).apdus
    return [decode_apdu(encode_apdu(one.apdu), context.limits) for one in converted]


def mail_for(apdu, context=CONTEXT, **profile):
    """The envelope, and the content as the standard library reads it."""
    mail = to_mail(apdu, context, Profile(**profile), NOW).mail
    return mail.envelope, email.message_from_bytes(mail.content, policy=email.policy.default)


def assert_dissected(apdus, folder):
    program("tshark")
    files = [folder / f"{number}.p1" for number in range(len(apdus))]
    for file, apdu in zip(files, apdus, strict=True):
        file.write_bytes(encode_apdu(apdu))
    done = subprocess.run([sys.executable, shared("tools/dissect"), *files], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
