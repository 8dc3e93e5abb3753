"""`make chaos`: gateways under a seeded mix of faults, with an account of every message.

`sites.py` runs the gateways, `traffic.py` and `relay.py` play their mail systems, `faults.py` does the harm,
and `ledger.py` says whether each recipient got one delivery or its sender one report. `excuses.py` has the
repeats that the manual allows. Start with `run.py`.
"""
