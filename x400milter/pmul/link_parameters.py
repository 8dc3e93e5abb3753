"""What is known of the link, and the timers that follow from it."""

from msgspec import Struct

from x400milter.pmul.checksum import Checksum
from x400milter.pmul.pdu import DATA_HEADER

IP_AND_UDP = 28
_USUAL_ACK = 64
_WORK_SECONDS = 0.1  # for a node to act on a PDU, and to commit


class LinkParameters(Struct, frozen=True, kw_only=True):
    bit_rate: int
    pdu_size: int = 1400
    latency: float = 0.25
    checksum: Checksum = "internet"
    emcon_repeats: int = 4
    emcon_interval: float = 0.0

    @property
    def fragment_size(self) -> int:
        return self.pdu_size - DATA_HEADER

    def airtime(self, pdu_size: int) -> float:
        return (pdu_size + IP_AND_UDP) * 8 / self.bit_rate

    @property
    def pdu_time(self) -> float:
        return self.airtime(self.pdu_size)

    @property
    def lull(self) -> float:
        """After so long without a PDU of a message, a receiver takes the round to be over."""
        return 3 * self.pdu_time + self.latency / 2 + _WORK_SECONDS

    def ack_window(self, nodes: int) -> float:
        """Receivers spread their Acks over this time."""
        return 2 * (nodes - 1) * self.airtime(_USUAL_ACK)

    def ack_timeout(self, nodes: int) -> float:
        """From the start of a round's last PDU until every receiver's Ack should be here."""
        # The last PDU, one that a receiver is sending, and its Ack.
        return 3 * self.pdu_time + 2 * self.latency + self.lull + self.ack_window(nodes) + _WORK_SECONDS

    def repeat_interval(self, fragments: int) -> float:
        """Between repeats for silent nodes. The default leaves most of the link to other mail."""
        return self.emcon_interval or max(10 * self.ack_timeout(1), 4 * fragments * self.pdu_time)
