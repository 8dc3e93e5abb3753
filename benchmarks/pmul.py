"""How well P_Mul uses a link: `python -m benchmarks.pmul`.

The real sender and receivers run over a simulated link, so the figures do not depend on the machine.
The exit code is 1 if a target is missed.
"""

import sys
from random import Random

from tests.support.radio import START, Net
from x400milter.pmul import wrapper
from x400milter.pmul.link_parameters import IP_AND_UDP
from x400milter.pmul.pdu import Data

SIZE = 100_000


def carry(receivers, messages, loss=0.0):
    """The net after it has carried a backlog, and the size of that when compressed."""
    net = Net(receivers + 1, loss=loss)
    contents = [wrapper.wrap(wrapper.MULE, Random(seed).randbytes(SIZE)) for seed in range(messages)]
    for content in contents:
        net[1].send(content, range(2, receivers + 2))
    net.settle()
    assert all(sorted(net[n].delivered) == sorted(contents) for n in range(2, receivers + 2))
    return net, sum(map(len, contents))


def overhead(receivers, messages=5):
    """All bytes of all nodes, with their IP and UDP headers, for each compressed byte."""
    net, size = carry(receivers, messages)
    net.run(3600)
    return sum(len(octets) + IP_AND_UDP for _, _, octets in net.sent) / size


def ideal_sends(receivers, loss):
    """How often a fragment is sent on average until every receiver has it."""
    return sum(1 - (1 - loss**tries) ** receivers for tries in range(200))


def repeats(receivers, loss, messages=50):
    """Sends of a fragment, as a multiple of the ideal. Address PDUs and Acks are lost too."""
    net, _ = carry(receivers, messages, loss)
    data = net.pdus(Data)
    return len(data) / len({(pdu.message, pdu.number) for pdu in data}) / ideal_sends(receivers, loss)


def fill(messages=20):
    """The share of a 9,600 bit/s link that is payload, from the first PDU to the last Ack."""
    net, size = carry(3, messages)
    return size * 8 / net.link.bit_rate / (net.now - START)


def main():
    figures = [
        ("Sent for each compressed byte, 1 receiver", overhead(1), "at most", 1.05),
        ("Sent for each compressed byte, 20 receivers", overhead(20), "at most", 1.05),
        ("Sends over the ideal (1.46), 10% loss, 5 receivers", repeats(5, 0.1), "at most", 1.15),
        ("Payload's share of 9,600 bit/s with a backlog", fill(), "at least", 0.90),
    ]
    print(f"P_Mul, with messages of {SIZE:,} bytes")
    missed = False
    for name, value, bound, target in figures:
        met = value <= target if bound == "at most" else value >= target
        missed |= not met
        print(f"  {name:56} {value:6.3f}  {bound} {target:.2f}: {'met' if met else 'MISSED'}")
    for receivers, loss in ((5, 0.3), (20, 0.2), (100, 0.5)):
        ideal = ideal_sends(receivers, loss)
        name = f"Sends over the ideal ({ideal:.2f}), {loss:.0%} loss, {receivers} receivers"
        print(f"  {name:56} {repeats(receivers, loss, 5):6.3f}")
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
