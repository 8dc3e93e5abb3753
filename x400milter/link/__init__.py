"""The ZeroMQ link between engines and the agent, which commands use too.

Start with `messages.py`, which has all that they say to each other. `server.py` is the agent's end,
`client.py` an engine's, and `control.py` a command's. `pieces.py` carries large contents.
"""
