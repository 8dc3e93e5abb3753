"""X.400 addresses, envelopes, contents and reports as frozen values, and their BER.

Start with address/model.py, then p1/envelope.py for what MTAs exchange and p2/ipm.py for what people read.
common.py has the values that these share. A file of values has its BER in a file beside it, whose name ends
in _codec. Nothing here knows Internet mail or does I/O.
"""
