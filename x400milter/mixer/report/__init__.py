"""X.400 delivery reports as delivery status notifications (DSNs), and back (RFC 2156 5.1.8 and 5.3.8).

Start with to_dsn.py and from_dsn.py. fields.py writes the part of a DSN that programs read, text.py the
part that people read, and status.py maps the codes.
"""
