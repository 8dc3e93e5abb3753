"""The protocols by which messages enter and leave: the link to the engines, P1, and P_Mul.

A channel knows its protocol and who is at the other end. It knows nothing of routes, rights or reports, and
sees the rest of the agent only through `base.py`, which is the place to start.
"""
