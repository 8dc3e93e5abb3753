"""Damage to an input, drawn from a seeded source."""

_TAGS = (2, 3, 4, 5, 6, 0x13, 0x14, 0x16, 0x28, 0x30, 0x31, 0x80, 0x81, 0xA0, 0xA1)
_TROUBLE = (
    b"\0",
    b"\r",
    b"\n",
    b"\r\n",
    b"\x80",
    b"\xff",
    b'"',
    b"\\",
    b"(",
    b"=",
    b"/",
    b"9" * 30,
    b"\xc2\xb2",
)


def mutate_octets(data, chance):
    """What libFuzzer would do, for where it is not installed."""
    start = chance.randrange(len(data) + 1)
    end = start + chance.choice([0, 1, 1, 4, 40])
    piece = chance.choice([b"", chance.randbytes(1), chance.choice(_TROUBLE), data[start:end] * 2])
    return data[:start] + piece + data[end:]


def _members(data):
    """Each value's first octet, header and contents; None unless all have short tags and definite lengths.

    This is not x400milter.ber, whose coverage would be credited to the input.
    """
    found, at = [], 0
    while at < len(data):
        if at + 2 > len(data) or data[at] & 0x1F == 0x1F or data[at + 1] == 0x80:
            return None
        start = at + 2 + max(data[at + 1] - 0x80, 0)
        end = start + (data[at + 1] if start == at + 2 else int.from_bytes(data[at + 2 : start]))
        if end > len(data):
            return None
        found.append((data[at], data[start:end]))
        at = end
    return found


def _value(tag, contents):
    length = len(contents)
    return (
        bytes([tag, length]) + contents
        if length < 0x80
        else bytes([tag, 0x83]) + length.to_bytes(3) + contents
    )


def mutate_ber(data, chance, change, depth=0):
    """One value changed and all lengths right, so that the damage reaches the layers above BER."""
    members = _members(data)
    if not members or depth > 100:
        return change(data)
    [at] = chance.choices(range(len(members)), [(len(contents) + 2) ** 0.5 for _, contents in members])
    encoded = [_value(*member) for member in members]
    tag, contents = members[at]
    if not depth or chance.random() < 0.93:
        holds_ber = tag & 0x20 or contents[:1] in (b"\xa0", b"\xa1")
        encoded[at] = _value(
            tag, mutate_ber(contents, chance, change, depth + 1) if holds_ber else change(contents)
        )
    else:
        indefinite = bytes([tag | 0x20, 0x80]) + (contents if tag & 0x20 else _value(4, contents)) + b"\0\0"
        retagged = _value(chance.choice(_TAGS), contents)
        encoded[at] = chance.choice([b"", encoded[at] * 2, _value(tag, b""), retagged, indefinite])
    return b"".join(encoded)
