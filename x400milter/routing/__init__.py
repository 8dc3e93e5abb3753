"""The choice of a next hop for an O/R address, from the entries of a directory (RFC 1801).

Start with query.py, which has the question and the possible decisions, and then search.py, which decides.
Entries are read through the Directory protocol of entry.py, so nothing here does I/O. Bare section numbers
in comments are those of RFC 1801.
"""
