"""The X.400 MTA: the queue, the MTA rules, and one channel for each protocol."""
