"""A mail's subject, as the history may keep it."""

from x400milter.mail.header import Field, Header, one_line

LABEL_FIELD = "SIO-Label"  # RFC 7444
_LONGEST_FIELD = 2000


def subject_to_keep(header: Header, sender: str) -> str | None:
    """None with a security label, and for a bounce, which may quote the subject of a mail that had one."""
    if not sender or header.get(LABEL_FIELD):
        return None
    field = header.get("Subject")
    return one_line(Field(field.name, field.raw[:_LONGEST_FIELD]).text).strip() if field else ""
