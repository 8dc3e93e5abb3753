"""An envelope's priority and its military qualifier, on the scale of MT-PRIORITY (RFC 6710 Appendices A, B).

The qualifier splits each priority in two, which gives the six precedences. Without it the level is low.
"""

from x400milter.x400.common import Extension, Priority
from x400milter.x400.extension import ExtensionKind
from x400milter.x400.p1.envelope import Message
from x400milter.x400.p772.military_extensions import MILITARY

PRIORITY_QUALIFIER = ExtensionKind[bool](  # true for high
    "1.3.26.0.4406.0.8.0",
    MILITARY,
    "Qualifier",
    lambda tree: {0: False, 1: True}.get(tree[1]),
    lambda high, _: ("level", int(high)),
)

LEVELS = {Priority.NON_URGENT: -4, Priority.NORMAL: 0, Priority.URGENT: 4}
_STEP = 2


def mt_priority(message: Message) -> int:
    return LEVELS[message.priority] + (_STEP if PRIORITY_QUALIFIER.get(message.extensions) else 0)


def qualified_priority(level: int) -> tuple[Priority, Extension]:
    """For an MT-PRIORITY. One between two precedences gets the higher (RFC 6710 5)."""
    priority = next((one for one, low in LEVELS.items() if level <= low + _STEP), Priority.URGENT)
    return priority, PRIORITY_QUALIFIER.make(level > LEVELS[priority])
