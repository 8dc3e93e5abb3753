"""What `x400milter demo` runs: real gateways in a temporary folder, on loopback, that narrate their mail.

Start with `p1.py`. `edi.py` is the same for an EDI order, and `multicast.py` for P_Mul.
`console.py` makes traffic to look at in a browser.
"""
