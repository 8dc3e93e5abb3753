"""Messages, probes and reports in the queue, and what X.411 asks of an MTA that relays them.

Start with `message.py`, which uses the other modules.
"""
