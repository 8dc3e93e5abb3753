"""Mail addresses as O/R addresses, and back (RFC 2156 chapter 4).

Start with mapper.py. A rule (rule.py, tables.py) ties a mail domain to the leading part of an O/R address.
What no rule covers is wrapped: a mail address in a domain-defined attribute (dda.py), and O/R attributes in
a local part (local_part.py).
"""
