"""The dates on which certificates expire."""

import base64
from pathlib import Path

from fuzz.common import only_files
from fuzz.targets.config import GATEWAY
from x400milter.agent.admin.certificates import expiries
from x400milter.asn1 import ber
from x400milter.config.load import load

IS_BER = True

with only_files({"fuzz.toml": GATEWAY + b'[mail]\nrelay_starttls = true\nrelay_ca = "ca.pem"\n'}):
    CONFIG = load(Path("fuzz.toml"))


def _expiries_of(der):
    pem = b"-----BEGIN CERTIFICATE-----\n%b-----END CERTIFICATE-----\n" % base64.encodebytes(der)
    with only_files({"ca.pem": pem + der}):
        return list(expiries(CONFIG))


def seeds():
    empty = ber.tlv(ber.SEQUENCE)
    times = ((0x17, b"260302120000Z"), (0x18, b"99991231235959Z"), (0x18, b"00010101000000Z"))
    validities = (ber.tlv(ber.SEQUENCE, ber.tlv(*time), ber.tlv(*time)) for time in times)
    signed = (ber.tlv(ber.SEQUENCE, empty, empty, validity, empty) for validity in validities)
    found = [ber.tlv(ber.SEQUENCE, one, empty) for one in signed]
    assert all(map(_expiries_of, found))
    return found


def check(data):
    for expiry in _expiries_of(data):
        expiry.warning()
