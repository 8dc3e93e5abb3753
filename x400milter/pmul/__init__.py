"""P_Mul (ACP 142) without I/O: datagrams and the time go in, datagrams and events come out.

The text of ACP 142 was not available; docs/multicast.md says what this was checked against.

P_Mul sends a message to many nodes at once, over links that are slow or lose datagrams. A node may be under
emission control (EMCON): it listens but stays silent, and acknowledges later. Start with node.py, which
joins a sender (sender.py) and a receiver (receiver.py). pdu.py has the datagrams.
"""
