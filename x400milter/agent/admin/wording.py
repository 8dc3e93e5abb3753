"""The queue's origins, hops and events as people read them. JSON has them as they are stored."""

from x400milter.agent.queue.model import MAIL, NON_DELIVERY_REPORT, OWN_REPORT, QUEUED, TRANSFERRED, UNROUTED

_PLACES = {MAIL: "the local mail system", UNROUTED: "a route"}
_LABELS = {MAIL: "local mail", UNROUTED: "not yet routed"}
_KINDS = {"unreadable": "unreadable data"}
_LEADS = {
    "delivered": "delivered to the local mail system, which answered",
    "delivery report": "delivery report: it has arrived, and the far side adds",
    NON_DELIVERY_REPORT: "non-delivery report: it has not arrived",
}
_ALONE = {"delivery report": "delivery report: it has arrived"}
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


def event(name: str, detail: str) -> str:
    if name in (QUEUED, TRANSFERRED, "waited"):
        detail = detail.replace(MAIL, place(MAIL), 1)
    if not detail:
        return _ALONE.get(name, name)
    if name == "delivery report" and detail.startswith("delayed,"):  # a DSN that is no news of delivery
        return f"notice that it is {detail}"
    if name in _LEADS:
        return f"{_LEADS[name]}: {detail}"
    return f"{name} {detail}" if detail.startswith(_PREPOSITIONS) else f"{name}: {detail}"
