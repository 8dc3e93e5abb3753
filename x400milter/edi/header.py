"""What the header of an interchange says. Its passwords have no place here, so they cannot leak from here."""

import re
from datetime import datetime

from msgspec import Struct

from x400milter.edi.interchange import Standard


class Party(Struct, frozen=True):
    identification: str
    qualifier: str = ""  # the kind of identification, such as 14 for a GLN
    routing_address: str = ""


class Separators(Struct, frozen=True):
    """As text in which each character stands for an octet. One that is not in use is empty."""

    component: str
    element: str
    terminator: str
    decimal: str = ""
    release: str = ""
    reserved: str = ""  # since EDIFACT's syntax 4 and X12's 00402, the repetition separator


class Header(Struct, frozen=True):
    """UNB, ISA or STX. A value that the header leaves out is empty."""

    standard: Standard
    separators: Separators
    syntax: str
    syntax_version: str
    sender: Party
    recipient: Party
    control_reference: str
    prepared: datetime | None = None  # the sender's local time, without a zone
    application_reference: str = ""
    priority: str = ""
    acknowledgement_requested: bool = False
    agreement: str = ""
    test: bool = False
    message_types: tuple[str, ...] = ()
    following: tuple[Header, ...] = ()  # of the later interchanges in the same file

    @property
    def file_name(self) -> str:
        """Such as ORDERS-2722166169492.edi. It is safe on every file system."""
        stem = "-".join((*(self.message_types[:1] or ["interchange"]), self.control_reference))
        return re.sub(r"[^A-Za-z0-9-]", "_", stem) + self.standard.suffix
