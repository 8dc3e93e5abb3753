"""Group 3 facsimile and image/g3fax (RFC 2159)."""

import base64

from x400milter.mail import transfer
from x400milter.mixer.body.parts.leaf import Leaf, make_leaf
from x400milter.x400.common_codec import REVERSED_BITS
from x400milter.x400.p2.body import G3Fax

MEDIA_TYPE = "image/g3fax"

_EOL = "000000000001"
_PAGE_END = bytes.fromhex("001001001001001001")  # six EOLs
# The X.400 bit of each parameter value that is not the default (2.1).
_BITS = {
    ("page-length", "B4"): 21,
    ("page-length", "Unlimited"): 20,
    ("page-width", "A3"): 22,
    ("page-width", "B4"): 23,
    ("encoding", "2-dimensional"): 8,
    ("encoding", "Uncompressed"): 30,
    ("resolution", "Fine"): 9,
}
_LONGEST_DCS = 32
# EOLs may have fill bits between them, but not this many.
_TAIL = 1024


def to_x400(leaf: Leaf, most_pages: int) -> G3Fax | None:
    if leaf.data.count(_PAGE_END) >= most_pages:
        return None
    *ended, rest = bytes(leaf.data).split(_PAGE_END)
    pages = [page + _PAGE_END for page in ended] + ([rest] if rest.strip(b"\0") or not ended else [])
    parameters = leaf.parameters
    dcs = transfer.decode(parameters.get("dcs", "").encode(), "base64")[:_LONGEST_DCS]
    bits = int.from_bytes(dcs.translate(REVERSED_BITS), "little") | _named_bits(parameters)
    return G3Fax(tuple(page.translate(REVERSED_BITS) for page in pages), len(pages), bits or None)


def to_mail(part: G3Fax) -> Leaf:
    bits = part.parameters or 0
    parameters = {name: value for (name, value), bit in _BITS.items() if bits >> bit & 1}
    if bits != _named_bits(parameters):
        dcs = bits.to_bytes((bits.bit_length() + 7) // 8, "little").translate(REVERSED_BITS)
        parameters["DCS"] = base64.b64encode(dcs).decode()
    parameters["pages"] = str(len(part.pages))
    pages = [_without_eols(bytes(page).translate(REVERSED_BITS)) + _PAGE_END for page in part.pages]
    return make_leaf(MEDIA_TYPE, b"".join(pages), parameters)


def _named_bits(parameters: dict[str, str]) -> int:
    return sum(
        1 << bit for (name, value), bit in _BITS.items() if parameters.get(name, "").lower() == value.lower()
    )


def _without_eols(page: bytes) -> bytes:
    """The page without its trailing EOLs, padded to whole bytes."""
    if page.endswith(_PAGE_END) and not page.endswith(_PAGE_END[-3:] + _PAGE_END):
        return page.removesuffix(_PAGE_END)
    bits = "".join(f"{byte:08b}" for byte in page[-_TAIL:])
    # Zeros before an EOL may end a code word, so they go only if another EOL stands before them.
    while bits.rstrip("0").endswith(_EOL):
        bits = bits.rstrip("0").removesuffix(_EOL)
    bits += "0" * (-len(bits) % 8)
    return page[:-_TAIL] + int(bits or "0", 2).to_bytes(len(bits) // 8)
