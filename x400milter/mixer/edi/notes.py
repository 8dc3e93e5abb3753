"""What `track` says of a mail from which only the interchanges were sent."""

from collections.abc import Iterable, Sequence

from x400milter.mail.header import Field
from x400milter.mixer.edi.finding import Found, describe

_MOST_NAMED = 10


def history_notes(found: Found, at: int, fields: Sequence[Field]) -> tuple[str, ...]:
    """For the interchange with this position. `fields` are those that had no place in its message.

    In the history, each note follows the word "converted".
    """
    notes = []
    if len(found.interchanges) > 1:
        notes.append(f"as interchange {at + 1} of {len(found.interchanges)} in the mail")
    if found.left_behind:
        notes.append(f"and left behind: {_listed(map(describe, found.left_behind))}")
    if fields:
        notes.append(f"and left behind header fields: {_listed(dict.fromkeys(f.name[:80] for f in fields))}")
    return tuple(notes)


def _listed(names: Iterable[str]) -> str:
    every = list(names)
    more = f", and {len(every) - _MOST_NAMED} more" if len(every) > _MOST_NAMED else ""
    return ", ".join(every[:_MOST_NAMED]) + more
