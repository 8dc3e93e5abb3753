"""The queue's origins, hops and events as people read them. JSON has them as they are stored."""

from x400milter.agent.queue.model import MAIL, NON_DELIVERY_REPORT, OWN_REPORT, QUEUED, TRANSFERRED, UNROUTED
from x400milter.base.failure import Diagnostic, Reason, code_name
from x400milter.mixer.report.status import explain

_PLACES = {MAIL: "the local mail system", UNROUTED: "a route"}
_LABELS = {MAIL: "local mail", UNROUTED: "not yet routed"}
_KINDS = {"unreadable": "unreadable data"}
_LEADS = {
    "delivered": "delivered to the local mail system, which answered",
    "delivery report": "delivery report: it has arrived, and the far side adds",
}
_ALONE = {"delivery report": "delivery report: it has arrived"}
_REASONS = {code_name(Reason, code): code for code in Reason}
_DIAGNOSTICS = {code_name(Diagnostic, code): code for code in Diagnostic}
_PREPOSITIONS = ("for ", "to ", "from ", "by ", "as ", "while ", "sent ")


def place(name: str) -> str:
    """A hop, or an origin other than that of our own reports."""
    return _PLACES.get(name, name)


def label(name: str) -> str:
    """A hop, for a table."""
    return _LABELS.get(name, name)


def arrival(kind: str, origin: str) -> str:
    if origin.startswith(OWN_REPORT):
        return f"our own report on a message from {place(origin.removeprefix(OWN_REPORT))}"
    return f"{_KINDS.get(kind, kind)} from {place(origin)}"


def non_delivery(detail: str) -> str:
    """The history has X.411's names, which the partner's staff will ask for. The words go before them."""
    codes, colon, said = detail.partition(":")
    reason, _, diagnostic = codes.partition(", ")
    if reason not in _REASONS:
        return detail
    words = explain(_REASONS[reason], _DIAGNOSTICS.get(diagnostic)).rpartition(": ")[2].lower()
    return f"{words} ({codes}){colon}{said}" if words != codes.replace("-", " ") else f"{words}{colon}{said}"


def event(name: str, detail: str) -> str:
    if name in (QUEUED, TRANSFERRED, "waited"):
        detail = detail.replace(MAIL, place(MAIL), 1)
    if not detail:
        return _ALONE.get(name, name)
    if name == "delivery report" and detail.startswith("delayed,"):  # a DSN that is no news of delivery
        return f"notice that it is {detail}"
    if name == NON_DELIVERY_REPORT:
        return f"{name}: it has not arrived: {non_delivery(detail)}"
    if name in _LEADS:
        return f"{_LEADS[name]}: {detail}"
    return f"{name} {detail}" if detail.startswith(_PREPOSITIONS) else f"{name}: {detail}"
