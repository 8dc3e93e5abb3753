"""Typed access to extensions.

Envelopes and headings keep every extension as it travelled, known or not. To know another one, describe
its value in a module in asn1/modules/ and make an ExtensionKind for it; the codecs need no change.
"""

from collections.abc import Callable, Iterable

from x400milter.asn1 import ber
from x400milter.asn1.schema import Schema, Tree
from x400milter.base.errors import DecodeError
from x400milter.x400.common import Criticality, Extension

Extensions = tuple[Extension, ...]

_NULL = ber.tlv(ber.NULL)
_NOT_CRITICAL = Criticality(0)


class ExtensionKind[T]:
    """One type of extension: how to find it in a list, read its value, and make one.

    `read` turns asn1tools' tree into a value, and gives None or raises DecodeError for a malformed one.
    `write` does the reverse. It is told whether to be strict, for the O/R names that it may hold.
    """

    def __init__(
        self,
        type: int | str,
        schema: Schema,
        type_name: str,
        read: Callable[[Tree], T | None],
        write: Callable[[T, bool], Tree] = lambda value, _: value,
        criticality: Criticality = _NOT_CRITICAL,
    ) -> None:
        self.type = type
        self._schema = schema
        self._type_name = type_name
        self._read = read
        self._write = write
        self._criticality = criticality

    def value_of(self, extension: Extension) -> T | None:
        """None if the extension is of another kind, or malformed."""
        if extension.type != self.type:
            return None
        try:
            return self._read(self._schema.read(self._type_name, extension.value or _NULL))
        except DecodeError:
            return None

    def get_all(self, extensions: Iterable[Extension]) -> tuple[T, ...]:
        values = [self.value_of(extension) for extension in extensions if extension.type == self.type]
        return tuple([value for value in values if value is not None]) if values else ()

    def get(self, extensions: Iterable[Extension]) -> T | None:
        """None if absent or malformed. `unsupported` tells the two apart."""
        for extension in extensions:
            if extension.type == self.type and (value := self.value_of(extension)) is not None:
                return value
        return None

    def make(self, value: T, *, strict: bool = True) -> Extension:
        """The extension, with the criticality that the standard recommends."""
        encoding = self._schema.write(self._type_name, self._write(value, strict), strict)
        return Extension(self.type, None if encoding == _NULL else encoding, self._criticality)

    def remove(self, extensions: Iterable[Extension]) -> Extensions:
        return tuple(extension for extension in extensions if extension.type != self.type)

    def put(self, extensions: Extensions, value: T, *, strict: bool = True) -> Extensions:
        """The extensions with this value. One that it replaces keeps its criticality."""
        made = self.make(value, strict=strict)
        criticality = next((old.criticality for old in extensions if old.type == self.type), made.criticality)
        return (*self.remove(extensions), Extension(made.type, made.value, criticality))


def unsupported(extensions: Iterable[Extension], kinds: Iterable[ExtensionKind[Tree]]) -> Extensions:
    """The extensions that are of none of these kinds, or that are malformed."""
    if not extensions:
        return ()
    by_type = {kind.type: kind for kind in kinds}
    return tuple(
        extension
        for extension in extensions
        if extension.type not in by_type or by_type[extension.type].value_of(extension) is None
    )
