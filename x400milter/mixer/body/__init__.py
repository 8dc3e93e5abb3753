"""Message bodies, both ways (RFC 2157). Each kind of body part has a module."""

from x400milter.mixer.body.header_part import header_part, split_header_part
from x400milter.mixer.body.rules import Prohibitions
from x400milter.mixer.body.to_mail import HEADING_EXTENSIONS, BodyToMail
from x400milter.mixer.body.to_x400 import BodyToX400, X400Body

__all__ = [
    "HEADING_EXTENSIONS",
    "BodyToMail",
    "BodyToX400",
    "Prohibitions",
    "X400Body",
    "header_part",
    "split_header_part",
]
