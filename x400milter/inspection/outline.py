"""The bare BER of a file that does not decode, as far as it can be followed."""

from x400milter.inspection.tree import Line, octets

_CLASSES = ("UNIVERSAL ", "APPLICATION ", "", "PRIVATE ")
_UNIVERSAL = {
    1: "BOOLEAN",
    2: "INTEGER",
    3: "BIT STRING",
    4: "OCTET STRING",
    5: "NULL",
    6: "OBJECT IDENTIFIER",
    8: "EXTERNAL",
    10: "ENUMERATED",
    16: "SEQUENCE",
    17: "SET",
    18: "NumericString",
    19: "PrintableString",
    20: "TeletexString",
    22: "IA5String",
    23: "UTCTime",
}
_DEEPEST, _MOST_VALUES = 100, 5000


class _Break(Exception):
    def __init__(self, at: int, why: str) -> None:
        super().__init__(f"at byte {at}, {why}")


class _Enough(Exception):
    pass


class _Walk:
    def __init__(self, data: memoryview, shows_values: bool) -> None:
        self._data = data
        self._shows_values = shows_values
        self._values = 0

    def _octet(self, at: int) -> int:
        if at >= len(self._data):
            raise _Break(len(self._data), "the data ends too soon")
        return self._data[at]

    def _header(self, at: int) -> tuple[str, bool, int | None, int]:
        """The tag's name, whether it is constructed, the length, and where the contents start."""
        first, start = self._octet(at), at + 1
        number = first & 0x1F
        if number == 0x1F:
            number, more = 0, True
            while more and start < at + 6:
                more, number = bool(self._octet(start) & 0x80), number << 7 | self._octet(start) & 0x7F
                start += 1
        name = _UNIVERSAL.get(number) if first < 0x40 else None
        length, start = self._octet(start), start + 1
        size = length & 0x7F if length > 0x80 else 0
        if size:
            self._octet(start + size - 1)
        declared = int.from_bytes(self._data[start : start + size]) if size else length
        name = name or f"[{_CLASSES[first >> 6]}{number}]"
        return name, bool(first & 0x20), None if length == 0x80 else declared, start + size

    def value(self, parent: Line, at: int, limit: int | None, depth: int) -> int:
        """Add the value at `at` to the parent, and return where it ends."""
        self._values += 1
        if self._values > _MOST_VALUES:
            raise _Enough
        name, constructed, length, start = self._header(at)
        node = Line(f"byte {at}", name)
        parent.children.append(node)
        end = None if length is None else start + length
        if depth > _DEEPEST:
            raise _Break(at, f"values are nested more than {_DEEPEST} deep")
        if limit is not None and (end or start) > limit:
            raise _Break(at, f"{name} runs past the value that holds it, which ends at byte {limit}")
        if not constructed:
            if end is None:
                raise _Break(at, f"{name} is primitive, but has an indefinite length")
            if end > len(self._data):
                raise _Break(
                    len(self._data), f"the data ends, but {name} from byte {at} goes on to byte {end}"
                )
            node.value += (
                f", {octets(self._data[start:end])}" if self._shows_values else f", {end - start} bytes"
            )
            return end
        while start != end:
            if end is None and bytes(self._data[start : start + 2]) == b"\0\0":
                return start + 2
            start = self.value(node, start, limit if end is None else end, depth + 1)
        return start


def outline(data: bytes | memoryview, *, shows_values: bool = True) -> tuple[Line, str | None]:
    """The values, and where the encoding itself breaks, if it does."""
    root = Line("BER", f"{len(data)} bytes")
    try:
        end = _Walk(memoryview(data), shows_values).value(root, 0, None, 0)
    except _Break as broken:
        return root, str(broken)
    except _Enough:
        root.children.append(Line(f"only the first {_MOST_VALUES} values are shown"))
        return root, None
    return root, f"at byte {end}, the value ends, but {len(data) - end} more bytes follow" if end < len(
        data
    ) else None
