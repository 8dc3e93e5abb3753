"""P_Mul (ACP 142) without I/O: datagrams and the time go in, datagrams and events come out.

The text of ACP 142 was not available; docs/multicast.md says what this was checked against.
"""
