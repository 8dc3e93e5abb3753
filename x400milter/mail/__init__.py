"""Internet mail as values: the SMTP envelope, the header, MIME, and notifications.

Python's email package rewrites or drops what it does not understand, so these readers keep the original
bytes. Start with envelope.py, header.py and mime.py. Nothing here knows X.400 or does I/O.
"""
