"""P1, what one MTA passes to another: messages, probes and reports (X.411, X.419).

Start with apdu.py, which reads and writes all three. envelope.py and report.py have the values. The content
of a message is only bytes here; ../p2 opens it.
"""
