"""A mail's header and body as an interpersonal message (IPM), and back.

to_x400.py and to_mail.py each join the mappings of ../heading and ../body, and do the same for every
enclosed message. The outer envelope is left to the caller.
"""
