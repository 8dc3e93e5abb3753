"""The two checksums. Nothing in a PDU says which one it has."""

from itertools import accumulate
from typing import Literal

Checksum = Literal["internet", "fletcher"]


def _ones_complement_sum(pdu: bytes) -> int:
    """With both spellings of zero as 0. A word's place does not matter, since 65536 % 65535 is 1."""
    return (int.from_bytes(pdu) << 8 * (len(pdu) % 2)) % 0xFFFF


def _fletcher_sums(pdu: bytes) -> tuple[int, int]:
    return sum(pdu) % 255, sum(accumulate(pdu)) % 255


def compute(pdu: bytes, kind: Checksum) -> bytes:
    """Octets 6 and 7, for a PDU that has zeros there."""
    if kind == "internet":  # RFC 1071
        return (-_ones_complement_sum(pdu) % 0xFFFF).to_bytes(2)
    a, b = _fletcher_sums(pdu)
    return bytes((((len(pdu) - 7) * a - b) % 255, (b - (len(pdu) - 6) * a) % 255))


def is_good(pdu: bytes) -> bool:
    return _ones_complement_sum(pdu) == 0 or _fletcher_sums(pdu) == (0, 0)
