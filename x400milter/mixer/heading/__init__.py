"""Header fields as the heading of an IPM, and back (RFC 2156 5.1.3 and 5.3.4).

Start with table.py, which lists the rules and applies them. rule.py says what a rule is, and addresses.py,
identifiers.py and simple_fields.py have the rules themselves.
"""
