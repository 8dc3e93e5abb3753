"""An envelope's security label as the SIO-Label field (RFC 7444), and back. No clearance is checked."""

import base64
from collections.abc import Sequence

from msgspec.structs import replace

from x400milter.base.errors import Refused
from x400milter.base.failure import Diagnostic, Failure, Reason
from x400milter.mail.header import Field, make_field
from x400milter.mail.parameters import read_parameters
from x400milter.mixer.context import MixerContext
from x400milter.mixer.envelope.criticality import critical_failure, discarded_field
from x400milter.mixer.field_list import FieldPool, set_aside
from x400milter.x400.charset.printable import readable
from x400milter.x400.common import Criticality, Extension
from x400milter.x400.p1.mts_extensions import SECURITY_LABEL
from x400milter.x400.p1.report import Report
from x400milter.x400.p1.security_label import Label, label_extensions, label_of, read_label

FIELD = "SIO-Label"

# An ESS label (RFC 2634) is one of X.411, unless its privacy mark is in UTF-8.
_TYPES = (":x411", ":ess")
_CLASSIFICATIONS: dict[int | None, str] = dict(
    enumerate(("UNMARKED", "UNCLASSIFIED", "RESTRICTED", "CONFIDENTIAL", "SECRET", "TOP SECRET"))
)
_UB_PRIVACY_MARK = 128
_SECTION = 60


def to_mail(extensions: tuple[Extension, ...], carry: bool) -> tuple[list[Field], tuple[Extension, ...]]:
    """The field, and the extensions that are left to the criticality rules."""
    label = label_of(extensions) if carry else None
    return ([_field(label)], SECURITY_LABEL.remove(extensions)) if label else ([], extensions)


def from_report(report: Report, context: MixerContext) -> tuple[list[Field], Report]:
    """The fields, and the report without a label that they carry.

    Raises Refused for a critical label that is not carried, since the report may return the content.
    """
    fields, extensions = to_mail(report.extensions, context.security_labels)
    left = label_extensions((*extensions, *report.content_extensions))
    if failure := critical_failure(left):
        raise Refused(failure)
    return fields + discarded_field(left), replace(report, extensions=extensions)


def with_carried(fields: Sequence[Field], carried: FieldPool) -> list[Field]:
    """The envelope's fields, with a carried SIO-Label in place of ours if both state the same label.

    The carried one still has its marking and colours.
    """
    result = []
    for field in fields:
        if field.name != FIELD:
            result.append(field)
            continue
        others = carried.take(FIELD)
        same = len(others) == 1 and _label_in(others[0]) == _label_in(field)
        result += others if same else [field, *set_aside(others)]
    return result


def to_x400(pool: FieldPool, context: MixerContext) -> tuple[Extension, ...]:
    """The field stays in `pool` if it says more than the extension. Raises Refused."""
    fields = pool.peek(FIELD) if context.security_labels else []
    # RFC 7444 4: a marking alone is for display, and is handled as no label.
    if not any({"type", "label"} & read_parameters(field.value).keys() for field in fields):
        return ()
    label = _label_in(fields[0]) if len(fields) == 1 else None
    if label is None:
        text = (
            "X.400 cannot carry this SIO-Label: there must be one, with a valid label of type :x411 or :ess"
        )
        raise Refused(
            Failure("5.3.3", text, Reason.UNABLE_TO_TRANSFER, Diagnostic.UNSUPPORTED_CRITICAL_FUNCTION)
        )
    if read_parameters(fields[0].value) == read_parameters(_field(label).value):
        pool.take(FIELD)
    return (Extension(SECURITY_LABEL.type, label.encoding, Criticality.DELIVERY),)


def _label_in(field: Field) -> Label | None:
    parameters = read_parameters(field.value)
    if parameters.get("type", "").lower() not in _TYPES:
        return None
    try:
        return read_label(base64.b64decode("".join(parameters.get("label", "").split()), validate=True))
    except ValueError:
        return None


def _field(label: Label) -> Field:
    text = base64.b64encode(label.encoding).decode()
    sections = [text[at : at + _SECTION] for at in range(0, len(text), _SECTION)]
    pieces = [f'marking="{marking}"'] if (marking := _marking(label)) else []
    pieces.append('type=":x411"')
    if len(sections) == 1:
        pieces.append(f'label="{text}"')
    else:
        pieces += [f'label*{number}="{section}"' for number, section in enumerate(sections)]
    return make_field(FIELD, "; ".join(pieces))


def _marking(label: Label) -> str:
    """Only the label's policy could name its categories, but the reader should know that it has some."""
    mark = readable(label.privacy_mark, _UB_PRIVACY_MARK)
    classification = _CLASSIFICATIONS.get(label.classification, "")
    words = mark if classification in mark.upper() else f"{classification} {mark}".strip()
    return f"{words} (with categories)" if words and label.has_categories else words
