"""What every other package may use: errors, failures, limits, a peer's profile, and safe text.

Start with errors.py, which has the exceptions that bad input may cause, and failure.py, which has the one
value that says why a recipient was not reached.
"""
