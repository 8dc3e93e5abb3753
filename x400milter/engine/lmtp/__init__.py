"""LMTP (RFC 2033), by which mail reaches the engine. Start with `server.py`.

This file imports nothing, since `x400milter pipe` loads `client.py` once for each mail.
"""
