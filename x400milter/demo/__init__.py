"""What `x400milter demo` runs: real gateways in a temporary folder, on loopback, that narrate their mail.

Start with `p1.py`. `multicast.py` is the same for P_Mul.
"""
