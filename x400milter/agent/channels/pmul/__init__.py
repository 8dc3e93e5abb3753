"""The channel for peers that are reached over P_Mul: MULE, and P1 as in STANAG 4406 Annex E.

It puts sockets, time and the queue around the state machines of `x400milter.pmul`. `outbox.py` feeds the
sender, and `inbox.py` serves the receiver. Start with `channel.py`.
"""
