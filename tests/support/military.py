"""Military content and labels, encoded here and not by the gateway."""

from x400milter.asn1.ber import tlv
from x400milter.x400.common import Criticality, Extension

P772 = "1.3.26.0.4406.0.4.1"
QUALIFIER = "1.3.26.0.4406.0.8.0"
# RFC 7444 4: policy 1.1, confidential.
LABEL = bytes.fromhex("3106060129020103")
SIO_LABEL = 'marking="CONFIDENTIAL"; type=":x411"; label="MQYGASkCAQM="'


def label(criticality=0, encoding=LABEL):
    return Extension(20, encoding, Criticality(criticality))


def qualifier(high, criticality=0):
    return Extension(QUALIFIER, bytes((0x0A, 1, high)), Criticality(criticality))


def heading_extension(arc, value):
    return Extension(f"1.3.26.0.4406.0.2.{arc}", value)


def strings(*texts):
    return b"".join(tlv(0x13, text.encode("latin-1")) for text in texts)
