"""EDI interchanges in EDIFACT, X12 and TRADACOMS: how to know one, and what its header says.

Start with interchange.py, which knows an interchange by its first octets. header.py has the values, and
reader.py reads them. Nothing here changes an interchange, and nothing keeps a password from its header.
"""
