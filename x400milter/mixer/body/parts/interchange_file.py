"""An EDI interchange from X.400 as a file in mail, with its type of RFC 1767 and a name."""

from x400milter.edi.interchange import recognise
from x400milter.edi.reader import file_name
from x400milter.mail.header import Header
from x400milter.mail.mime_writer import CONTENT_TYPE, content_type
from x400milter.mail.parameters import parameter_field, read_parameters
from x400milter.mixer.body.parts.interchange import MEDIA_TYPES
from x400milter.mixer.body.parts.leaf import DISPOSITION, OCTET_STREAM, Leaf


def _says_nothing(media_type: str) -> bool:
    return media_type == OCTET_STREAM or media_type.startswith("application/x-ftbp.")


def labelled(leaf: Leaf) -> Leaf:
    """A type or a name that the sender has chosen is kept. So is any leaf that is no interchange."""
    header = leaf.header
    if _says_nothing(leaf.media_type) and (standard := recognise(leaf.data)):
        header = Header((content_type(standard.media_type, leaf.parameters), *header.without(CONTENT_TYPE)))
    elif leaf.media_type not in MEDIA_TYPES:
        return leaf
    details = read_parameters(header.value(DISPOSITION) or "")
    if not (details.get("filename") or leaf.parameters.get("name")):
        named = parameter_field(DISPOSITION, "attachment", {**details, "filename": file_name(leaf.data)})
        header = Header((*header.without(DISPOSITION), named))
    return Leaf(header, leaf.data)
