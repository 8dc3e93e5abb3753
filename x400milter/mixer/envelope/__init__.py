"""The X.400 envelope, to and from the SMTP envelope and the header (RFC 2156 4.6, 5.1 and 5.3).

X.400's envelope says more than SMTP's, so part of it becomes header fields. Start with to_x400.py for one
direction, and to_smtp.py and to_header.py for the other. trace.py maps trace and finds loops.
"""
