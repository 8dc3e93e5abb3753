"""Changes and checks the gateway's own files, so that a change leaves them whole and readable."""

import contextlib
import fcntl
import itertools
import os
import pwd
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

from x400milter.cli.setup.plan import USER
from x400milter.config import DEFAULT_PATH
from x400milter.config.root import Config
from x400milter.runtime.paths import exists


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Two commands at once would each write the file without the other's change."""
    folder = os.open(path.absolute().parent, os.O_RDONLY)
    try:
        fcntl.flock(folder, fcntl.LOCK_EX)
        yield
    finally:
        os.close(folder)


def write(path: Path, content: bytes, *, mode: int, like: Path | None = None) -> None:
    """All at once, with the owner and mode of `like` or of the old file. A new one gets `mode`."""
    path = path.resolve()
    like = like or path
    handle, draft = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
    try:
        with open(handle, "wb") as file:
            os.fchmod(handle, mode)
            if exists(like):
                os.fchown(handle, like.stat().st_uid, like.stat().st_gid)
                shutil.copystat(like, draft)
            file.write(content)
            file.flush()
            os.fsync(handle)
        os.replace(draft, path)
    finally:
        Path(draft).unlink(missing_ok=True)


def back_up(path: Path) -> Path:
    """A copy beside it, which replaces no earlier one."""
    names = (path.with_name(f"{path.name}.bak{f'.{n}' if n else ''}") for n in itertools.count())
    backup = next(name for name in names if not exists(name))
    write(backup, path.read_bytes(), mode=0o600, like=path)
    return backup


def _can_read(user: pwd.struct_passwd, path: Path) -> bool:
    groups = os.getgrouplist(user.pw_name, user.pw_gid)
    return not subprocess.call(["test", "-r", path], user=user.pw_uid, group=user.pw_gid, extra_groups=groups)


def _service_user(config: Config) -> pwd.struct_passwd | None:
    """The owner of the queue, or else the user that `init` makes, if this file seems to be for it."""
    state_dir = config.gateway.state_dir
    with contextlib.suppress(KeyError):
        if exists(state_dir) and state_dir.stat().st_uid:
            return pwd.getpwuid(state_dir.stat().st_uid)
        user = pwd.getpwnam(USER)
        if config.path == Path(DEFAULT_PATH) or (not exists(state_dir) and _can_read(user, config.path)):
            return user
    return None


def access_problems(config: Config, named: dict[str, Path]) -> Iterator[str]:
    """Root reads anything, so it tries each file as the service's user."""
    if os.geteuid() != 0 or (user := _service_user(config)) is None:
        return
    for key, path in {"": config.path, **named}.items():
        if path.is_file() and not _can_read(user, path):
            yield (
                f"{config.path}: {key and f'{key}: '}the user {user.pw_name} cannot read {path};"
                f" `chgrp {user.pw_name}` and `chmod 640` it, and see that its folders are open"
            )
