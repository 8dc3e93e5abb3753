"""Finds the running gateway, however it was started, and has it read its configuration again."""

import contextlib
import os
import re
import signal
from pathlib import Path

from x400milter.config import DEFAULT_PATH, PATH_VARIABLE

# The interpreter with its options, and then our command or module.
_SERVICE = re.compile(r"[^\0]*\0(?:-\w+\0)*(?:[^\0]*/)?x400milter\0(?:serve|agent|engine)\0(.*)", re.S)
_OPTION = re.compile(r"(?:^|\0)(?:-c\0?|--config[\0=])([^\0]+)")
_VARIABLE = re.compile(rf"(?:^|\0){PATH_VARIABLE}=([^\0]+)")


def _config_of(process: Path) -> Path | None:
    service = _SERVICE.match(os.fsdecode((process / "cmdline").read_bytes()))
    if not service:
        return None
    named = _OPTION.search(service[1])
    with contextlib.suppress(PermissionError):  # root in a container may not see another user's
        named = named or _VARIABLE.search(os.fsdecode((process / "environ").read_bytes()))
    return process / "cwd" / (named[1] if named else DEFAULT_PATH)


def reload(config_path: Path) -> bool:
    """Whether anything on this host runs with that file."""
    parents = {}
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):  # it has ended, or is another user's
            if (path := _config_of(process)) and path.samefile(config_path):
                parents[int(process.name)] = int(
                    (process / "stat").read_bytes().rpartition(b")")[2].split()[1]
                )
    for pid, parent in parents.items():
        if parent not in parents:  # a parent passes the signal on
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGHUP)
    return bool(parents)
