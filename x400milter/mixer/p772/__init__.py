"""Mail with MMHS header fields as a military message (P772), and back (RFC 6477).

Start with content.py, which decides whether a mail is military. heading.py adds the rules for its fields to
those of ../heading.
"""
