"""The `[pmul]` section."""

from collections.abc import Iterator
from ipaddress import IPv4Address
from typing import Annotated, Literal

from msgspec import Meta, Struct


class IPv4(Struct, frozen=True):
    """An IPv4 address, or a node ID, which is written like one."""

    number: int

    @classmethod
    def from_text(cls, text: str) -> IPv4:
        try:
            return cls(int(IPv4Address(text.strip())))
        except ValueError:
            raise ValueError(f"{text!r} is not four numbers with dots between, such as 192.0.2.1") from None

    @property
    def is_group(self) -> bool:
        return IPv4Address(self.number).is_multicast

    def __str__(self) -> str:
        return str(IPv4Address(self.number))


_LOOPBACK = IPv4.from_text("127.0.0.1")


class PmulSection(Struct, frozen=True, kw_only=True):
    """P_Mul, the multicast transport beneath MULE and `p1-pmul` peers."""

    node_id: Annotated[IPv4 | None, Meta(description="This node's ID. Unset, P_Mul is off.")] = None
    interface: Annotated[
        IPv4, Meta(description="Our address on the link: datagrams leave from it, and Acks come to it.")
    ] = _LOOPBACK
    group: Annotated[
        IPv4 | None, Meta(description="The multicast group that we join and send to. Unset, only unicast.")
    ] = None
    data_port: Annotated[
        int, Meta(ge=1, le=65535, description="The UDP port for Address, Data and Discard PDUs.")
    ] = 2753
    ack_port: Annotated[int, Meta(ge=1, le=65535, description="The UDP port for Acks.")] = 2754
    ttl: Annotated[int, Meta(ge=1, le=255, description="The IP time to live of multicast datagrams.")] = 1
    bit_rate: Annotated[
        int, Meta(ge=50, description="Bits a second that we may send, IP and UDP headers included.")
    ] = 1_000_000
    pdu_size: Annotated[int, Meta(ge=64, le=65507, description="Bytes in a PDU, at most.")] = 1400
    latency: Annotated[
        float, Meta(ge=0, description="Seconds for which the link delays a datagram, at worst.")
    ] = 0.25
    checksum: Annotated[
        Literal["internet", "fletcher"], Meta(description="The checksum that we send. Both are accepted.")
    ] = "internet"
    emcon_repeats: Annotated[
        int, Meta(ge=0, description="How often a message is repeated for silent nodes.")
    ] = 4
    emcon_interval: Annotated[
        float, Meta(ge=0, description="Seconds between those repeats; with 0 it follows from `bit_rate`.")
    ] = 0.0
    shared_transmissions: Annotated[
        bool, Meta(description="Send a message for several nodes once. Turn it off for nodes of other makes.")
    ] = True
    unfinished_bytes: Annotated[
        int, Meta(ge=65536, description="Bytes of unfinished incoming messages that are kept, at most.")
    ] = 256 * 1024 * 1024

    def problems(self) -> Iterator[str]:
        if self.group and not self.group.is_group:
            yield f"group: {self.group} is not a multicast address, such as 239.1.2.3"
        if self.interface.is_group or not self.interface.number:
            yield "interface: must be one of this host's own addresses"
        if self.data_port == self.ack_port:
            yield "ack_port: must differ from data_port"
