"""MIXER, the mapping between Internet mail and X.400 (RFC 2156, RFC 2157).

Start with to_x400.py and to_mail.py, which each convert a whole message; context.py has what they are given
and what they return. Each subpackage maps one part of a message in both directions. content_types.py says
which X.400 contents convert, and a Profile says what the far side can read. A bare section number in a
comment refers to the RFC named at the top of its file.
"""
