"""The channel for P1 over RFC 1006: sockets, time and the queue around the state machines of `osi`.

We call a peer in `initiator.py`, and answer its calls in `listener.py` and `responder.py`. Either way the
result is a bound association, which `association.py` runs. Start with `channel.py`.
"""
