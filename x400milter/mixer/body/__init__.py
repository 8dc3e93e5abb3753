"""MIME bodies as X.400 body parts, and back (RFC 2157).

Start with to_x400.py and to_mail.py, which walk through a body. choice.py picks the body part for one MIME
part, and each kind of body part has a module of its own. For the audience `people`, unpacking.py and
flat_body.py take the place of that walk. interchange.py knows an EDI interchange, which is a file for every
audience.
"""
