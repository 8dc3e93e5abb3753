"""The queue on a PostgreSQL server, which several agents share. All of them are active.

The server does all the coordinating. An agent's row in `agents` says until when, by the server's clock, it
counts as alive, and so until when its leases hold. Transfers are leased with SKIP LOCKED. Advisory locks give
out the P_Mul node and the associations with a peer, and NOTIFY wakes the other agents.

Start with `store.py`. `session.py` keeps this agent alive among the others, `leases.py` takes and returns
transfers, and `committer.py` writes. `schema.py` has the tables, and the function that applies a commit.
"""
