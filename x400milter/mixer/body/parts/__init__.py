"""One MIME part as one X.400 body part, and back, with a module for each kind of body part.

Start with leaf.py, the form in which they all take and give a MIME part. interchange.py knows an EDI
interchange, which is a file for every audience.
"""
