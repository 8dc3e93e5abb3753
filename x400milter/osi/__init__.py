"""P1 over RFC 1006, without I/O.

`transport`, `session` and `rtse` are state machines, each holding the one below. All three take bytes with
`receive_data`, give events with `next_event` until it returns None, and give bytes with `data_to_send`.
Presentation, ACSE and the MTA's bind have no state of their own; `modes` stacks them.

Start with rtse.py, whose Association is what a caller uses, and events.py, which has what it reports.
"""
