"""The two forms in which the queue holds a message: an X.400 MTS-APDU, and Internet mail as MULE carries it.

Each is decoded as far as an MTA needs: its recipients, the checks on it, its bytes for a next hop, and the
reports on it. The content stays opaque. Start with `base.py`, the interface that both forms have.
"""
