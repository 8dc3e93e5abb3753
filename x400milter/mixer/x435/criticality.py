"""Extensions of X.435. The gateway knows none, so a critical one stops the conversion."""

from collections.abc import Sequence

from x400milter.base.errors import Refused
from x400milter.mail.header import Field, make_field
from x400milter.mixer.envelope.criticality import critical_failure, extension_label
from x400milter.x400.common import Extension


def discarded_field(extensions: Sequence[Extension], *others: str) -> list[Field]:
    """Names what the mail lacks: the extensions, and `others`. Raises Refused for a critical extension."""
    if failure := critical_failure(extensions):
        raise Refused(failure)
    names = dict.fromkeys((*others, *map(extension_label, extensions)))
    return [make_field("Discarded-X400-EDI-Fields", ", ".join(names))] if names else []
