"""Says which node each recipient of a MULE multicast is for.

MULE has no place for that, and a comment in our own Received field misleads no other implementation.
"""

import re
from collections.abc import Sequence

from msgspec.structs import replace

from x400milter.agent.channels.base import Share
from x400milter.agent.channels.pmul.nodes import share_of
from x400milter.config.pmul import IPv4
from x400milter.mail.mule import Payload

_NODES = re.compile(rb"\r\n \(x400milter nodes:((?>\r\n [0-9.]{7,15})++)\)\Z")
_FIELD_END = re.compile(rb"\r\n(?![ \t])|\Z")


def with_nodes(payload: bytes, nodes: Sequence[int]) -> bytes:
    """Name each recipient's node, in order, at the end of the mail's first field."""
    end = _FIELD_END.search(payload, payload.index(b"\r\n\r\n") + 4)
    assert end
    comment = "\r\n (x400milter nodes:" + "".join(f"\r\n {IPv4(node)}" for node in nodes) + ")"
    view = memoryview(payload)
    return b"".join((view[: end.start()], comment.encode(), view[end.start() :]))


def without_nodes(payload: Payload, node: int) -> tuple[Payload, Share | None]:
    """Undo `with_nodes`, and give the share that it meant for this node."""
    content = payload.mail.content
    end = _FIELD_END.search(content)
    if not (found := end and _NODES.search(content, 0, end.start())):
        return payload, None
    try:
        nodes = [IPv4.from_text(each).number for each in found[1].decode().split()]
    except ValueError:
        return payload, None
    if node not in nodes or len(nodes) != len(payload.mail.envelope.recipients):
        return payload, None
    mail = replace(payload.mail, content=content[: found.start()] + content[found.end() :])
    return replace(payload, mail=mail), share_of(node, dict(enumerate(nodes)))
