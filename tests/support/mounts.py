"""Shell commands that rearrange a mount namespace and keep the project in reach, wherever it is."""

import sys
from pathlib import Path
from shlex import quote

# The checkout, its environment, and the Python that this was made from.
_NEEDED = sorted(
    {Path(place).resolve() for place in (Path(__file__).parents[2], sys.prefix, sys.base_prefix)}
)


def emptying(folders, mode):
    """Covers these folders with empty ones."""
    hidden = [place for place in _NEEDED if any(map(place.is_relative_to, folders))]
    kept = list(enumerate(map(quote, map(str, hidden)), 3))
    return "\n".join(
        [
            *(f"exec {fd}<{place}" for fd, place in kept),
            *(f"mount -t tmpfs -o mode={mode} tmpfs {folder}" for folder in folders),
            *(
                f"(umask 022; mkdir -p {place}); mount --no-canonicalize --rbind /proc/self/fd/{fd} {place}; "
                f"exec {fd}<&-"
                for fd, place in kept
            ),
        ]
    )


def opening():
    """Lets unprivileged users through folders such as /root. It needs the function `layer` of a Machine."""
    places = (*_NEEDED, Path(sys.base_prefix).parent.resolve())  # the Python's folder may be a link
    above = {folder for place in places for folder in (place, *place.parents)}
    commands = []
    for folder in (closed := sorted(one for one in above if not one.stat().st_mode & 0o001)):
        if set(folder.parents).isdisjoint(closed):
            commands.append(f"layer {quote(str(folder))}")
        else:  # layers cannot be stacked deeply, and this changes only the one above
            commands.append(f"chmod o+x {quote(str(folder))}")
    return "\n".join(commands)
