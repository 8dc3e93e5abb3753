"""`make chaos`: gateways under a seeded mix of faults, with an account of every message.

`sites.py` runs the gateways, `traffic.py` plays their mail systems, `faults.py` does the harm, and
`ledger.py` says whether each recipient got one delivery or its sender one report. Start with `run.py`.
"""
