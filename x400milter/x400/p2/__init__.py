"""P2, the content that people exchange (X.420): a message (IPM), or a notification of its receipt (IPN).

Start with content.py, which reads and writes both. An IPM (ipm.py) is a heading (heading.py) and a list of
body parts (body.py).
"""
