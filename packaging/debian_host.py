"""A new Debian root that boots with systemd in its own namespaces, with loopback as its only network."""

import os
import re
import signal
import subprocess
from pathlib import Path
from shlex import quote

from tests.support.environment import need_root, wait_for
from tests.support.machine import HOST_NAME, Machine

_NAMESPACES = ("--mount", "--uts", "--net", "--pid", "--ipc", "--cgroup")
_BOOT = """
set -e
cd {folder}
mkdir scratch; mount -t tmpfs tmpfs scratch; cd scratch
mkdir -m 755 upper work root
mount -t overlay overlay -o lowerdir={base},upperdir=upper,workdir=work root
cd root
mount -t proc proc proc
mount --bind -o ro proc/sys proc/sys
mount -t sysfs -o ro sysfs sys
mount -t cgroup2 cgroup2 sys/fs/cgroup
mount -t tmpfs -o mode=755 tmpfs dev
for node in null zero full random urandom tty; do cp -a /dev/$node dev; done
mkdir dev/pts; mount -t devpts -o newinstance,ptmxmode=666 devpts dev/pts; ln -s pts/ptmx dev/ptmx
echo {host} >etc/hostname; echo 127.0.0.1 {host} localhost >etc/hosts; : >etc/resolv.conf
rm -f etc/systemd/system/timers.target.wants/*
mkdir old; pivot_root . old; umount -l /old; rmdir /old
exec env -i container=other \
    setpriv --bounding-set -sys_time,-sys_module,-sys_boot,-syslog /lib/systemd/systemd
"""


class DebianHost(Machine):
    def __init__(self, folder, base):
        need_root()
        self.folder = folder
        self._outside = []
        # systemd manages the control group that it starts in, so it gets an empty one.
        groups = re.search(r"(?m)^\S+ (\S+) cgroup2 ", Path("/proc/mounts").read_text())[1]
        self._group = Path(groups, f"x400milter-test-{os.getpid()}")
        self._group.mkdir()
        boot = _BOOT.format(folder=quote(str(folder)), base=quote(str(base)), host=HOST_NAME)
        unshare = ["unshare", *_NAMESPACES, "--fork", "--kill-child", "sh", "-c", boot]
        self._unshare = subprocess.Popen(
            ["sh", "-c", f'echo $$ >{self._group}/cgroup.procs && exec "$@"', "-", *unshare],
            stdin=subprocess.DEVNULL,
        )
        children = Path(f"/proc/{self._unshare.pid}/task/{self._unshare.pid}/children")
        self.pid = int(wait_for(children.read_text, "the first process"))
        self._enter = ["nsenter", "-t", str(self.pid), *_NAMESPACES]

    def wait_until_booted(self):
        wait_for(lambda: Path(f"/proc/{self.pid}/comm").read_text() == "systemd\n", "systemd")
        wait_for(self.path("/run/systemd/private").exists, "systemd's socket")
        self.sh("systemctl is-system-running --wait || true")

    def __exit__(self, *_):
        if self._unshare.poll() is None:
            os.kill(self.pid, signal.SIGKILL)
        self._unshare.wait()
        for outside in self._outside:
            outside.wait()
        for group, _, _ in os.walk(self._group, topdown=False):
            os.rmdir(group)
