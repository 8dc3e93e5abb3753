"""ISO 6937, of which T.61 is a subset."""

import re

from x400milter.x400.charset import t61

_BEYOND_T61 = dict(
    zip(
        bytes.fromhex("a9aa acadaeaf b9ba d0d1d2d3d4d5d6d7 dcdddedf ff"),
        "‘“←↑→↓’”―¹®©™♪¬¦⅛⅜⅝⅞\xad",
        strict=True,
    )
)
_ONE_OF_THEM = re.compile(b"([%b])" % bytes(_BEYOND_T61))


def decode(data: bytes) -> str:
    """Never fails."""
    if b"\x1b" in data:  # other sets may be in force
        return t61.decode(data)
    pieces = enumerate(_ONE_OF_THEM.split(data))
    return "".join(_BEYOND_T61[piece[0]] if at % 2 else t61.decode(piece) for at, piece in pieces)
