"""The O/R address as the rest of the gateway uses it: its attributes, with their text form and comparison.

The attribute classes are defined in attributes.py, so that the parser and the writer need not import
this module. Code outside this package takes them from here.
"""

from x400milter.x400.address.attributes import DDA as DDA
from x400milter.x400.address.attributes import PDS_PARAMETER_KEYS as PDS_PARAMETER_KEYS
from x400milter.x400.address.attributes import AddressAttributes
from x400milter.x400.address.attributes import E163Address as E163Address
from x400milter.x400.address.attributes import Levels as Levels
from x400milter.x400.address.attributes import PDSParameter as PDSParameter
from x400milter.x400.address.attributes import PersonalName as PersonalName
from x400milter.x400.address.attributes import PostalAddress as PostalAddress
from x400milter.x400.address.attributes import PresentationAddress as PresentationAddress
from x400milter.x400.address.attributes import TeletexDDA as TeletexDDA
from x400milter.x400.address.attributes import TeletexPersonalName as TeletexPersonalName
from x400milter.x400.address.attributes import UnknownAttribute as UnknownAttribute
from x400milter.x400.address.parser import parse_attributes
from x400milter.x400.address.text import comparison_key, format_address, levels


class ORAddress(AddressAttributes, frozen=True):
    """An address, or the leading part of one."""

    @classmethod
    def from_text(cls, text: str) -> ORAddress:
        """Reads `/S=Doe/O=Org/ADMD= /C=US/` or `C=US; A= ; O=Org; S=Doe`, however it was pasted.

        Prefixes such as `/C=GB/` and `/` are read too: `rules.fault` says whether the
        result is a whole address within X.411's bounds. Raises AddressError.
        """
        return cls(**parse_attributes(text, pasted=True))

    @classmethod
    def from_standard_text(cls, text: str) -> ORAddress:
        """Reads only the spellings of RFC 2156 4.1, for text that may well be something else."""
        return cls(**parse_attributes(text, pasted=False))

    def __str__(self) -> str:
        """The std-or-address of RFC 2156 4.1.3. It is printable ASCII, whatever the values hold."""
        return format_address(self)

    @property
    def key(self) -> str:
        """Equal for addresses that differ only in letter case, spacing or string type (X.402 18.4)."""
        return comparison_key(self)

    @property
    def levels(self) -> Levels:
        """C, ADMD, PRMD, O and the OUs as far as the last one present, ready for comparison.

        An address lies under a prefix when its levels start with those of the prefix.
        """
        return levels(self)

    def is_under(self, prefix: ORAddress) -> bool:
        wanted = prefix.levels
        return self.levels[: len(wanted)] == wanted
