"""MIME bodies as X.400 bodies, and back (RFC 2157).

Start with to_x400.py and to_mail.py, which walk through a body. choice.py picks the body part for one MIME
part, and `parts` converts it. For the audience `people`, unpacking.py and flat_body.py take the place of that
walk.
"""
