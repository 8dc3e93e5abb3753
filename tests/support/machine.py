"""A throw-away Debian host made of namespaces, on which the unpacked servers are as good as installed.

It has its own processes, host name and loopback, and no other network. What it writes to /etc, /usr, /var
and /run is gone when it stops, so a mail system on the real host is neither seen nor touched.
"""

import contextlib
import os
import signal
import subprocess
import sys
from pathlib import Path
from shlex import quote

import pytest

from tests.support import warm
from tests.support.environment import COMMAND, UNPACKED, children, need_root, program, wait_for
from tests.support.mounts import emptying, opening

HOST_NAME = "mail.example.org"

_NAMESPACES = ("--mount", "--uts", "--net", "--pid")
_ENVIRONMENT = {"PATH": "/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin", "LANG": "C.UTF-8"}
_EMPTY = ("/etc/postfix", "/etc/mail", "/var/spool", "/var/lib", "/var/log", "/run")
_BOOT = """
set -e
mount -t tmpfs tmpfs {scratch}
cd {scratch}
layer() {{  # FOLDER [ABOVE]. The links keep commas and colons in a path out of the options.
    n=$((n + 1)); mkdir -m 755 upper$n work$n
    ln -s "$1" lower$n
    [ -z "$2" ] || ln -s "$2" above$n
    mount -t overlay overlay -o "lowerdir=${{2:+above$n:}}lower$n,upperdir=upper$n,workdir=work$n" "$1"
}}
servers={unpacked}/usr
case $servers in /usr/*) cp -a "$servers" servers; servers=servers; esac  # one layer may not lie in another
layer /usr "$servers"
layer /etc
{opening}
mkdir -p /etc/postfix /etc/mail /usr/local/bin
{emptying}
rm -rf /etc/x400milter /etc/hosts /etc/resolv.conf /usr/local/bin/x400milter
ln -s {command} /usr/local/bin/x400milter
printf '127.0.0.1 {host} localhost\\n::1 {host} localhost\\n' >/etc/hosts
hostname {host}
ip link set lo up
echo up
read -r _  # until the test's process closes the pipe, or dies
"""
_WARM_COMMAND = """\
#!/bin/sh
case $1 in pipe | serve | agent | engine) exec {command} "$@" ;; esac  # found by their command lines
[ -w {address} ] || exec {command} "$@"  # another user
exec {python} -IS {client} {address} "$0" "$@"
"""


def unpacked(relative):
    path = UNPACKED / relative
    if not path.exists():
        pytest.skip(f"{relative} is not unpacked; `make test` does that", allow_module_level=True)
    return path


class Process:
    """A program running on the machine."""

    def __init__(self, outside):
        self._outside = outside  # nsenter, which passes on no signals

    def is_running(self):
        return self._outside.poll() is None

    def signal(self, number):
        os.kill(wait_for(lambda: children(self._outside.pid), "the process")[0], number)

    def stop(self):
        if self.is_running():
            self.signal(signal.SIGTERM)
        return self._outside.wait(60)


class Machine:
    def __init__(self, folder):
        need_root()
        unpacked("usr")
        self.folder = folder
        (folder / "scratch").mkdir()
        boot = _BOOT.format(
            scratch=quote(str(folder / "scratch")),
            unpacked=quote(str(UNPACKED)),
            opening=opening(),
            emptying=emptying(_EMPTY, "755"),
            command=quote(COMMAND),
            host=HOST_NAME,
        )
        self._outside = []
        self._unshare = subprocess.Popen(
            [program("unshare"), *_NAMESPACES, "--fork", "--mount-proc", "--kill-child", "bash", "-c", boot],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=_ENVIRONMENT,
        )
        assert self._unshare.stdout.readline() == b"up\n", "the namespaces could not be set up"
        (self.pid,) = children(self._unshare.pid)
        self._enter = ["nsenter", "-t", str(self.pid), *_NAMESPACES]
        if warm.enabled:
            self._install_warm_command()

    def _install_warm_command(self):
        words = {"command": COMMAND, "python": sys.executable, "client": warm.__file__}
        words["address"] = warm.server_address()
        script = self.path("/usr/local/bin/x400milter")
        script.unlink()
        script.write_text(_WARM_COMMAND.format_map({name: quote(word) for name, word in words.items()}))
        script.chmod(0o755)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._unshare.communicate()  # the end of its first process is the end of all
        for outside in self._outside:
            outside.wait()

    def path(self, absolute):
        """One of the machine's files, as the test can open it."""
        return Path(f"/proc/{self.pid}/root{absolute}")

    def sh(self, script):
        """The output of a script that must succeed."""
        with open(self.folder / "sh.log", "w+") as output:  # not a pipe, which a daemon would keep open
            code = subprocess.call(
                [*self._enter, "sh", "-ec", f"cd /run\n{script}"],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                env=_ENVIRONMENT,
            )
            output.seek(0)
            text = output.read()
        assert code == 0, f"{script}\nexited {code}:\n{text}"
        return text

    def start(self, *command, user="root"):
        with open(self.folder / "processes.log", "ab") as log:
            outside = subprocess.Popen(
                [*self._enter, "setpriv", f"--reuid={user}", f"--regid={user}", "--init-groups", *command],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=_ENVIRONMENT,
            )
        self._outside.append(outside)
        return Process(outside)

    def listens(self, where):
        """Is something listening on this TCP port, or on the unix socket with this path?"""
        if isinstance(where, int):
            return f":{where:04X} 00000000:0000 0A" in Path(f"/proc/{self.pid}/net/tcp").read_text()
        return f" {where}\n" in Path(f"/proc/{self.pid}/net/unix").read_text()

    @contextlib.contextmanager
    def network(self):
        """Sockets that this thread opens meanwhile are on the machine's loopback."""
        with open("/proc/thread-self/ns/net") as ours, open(f"/proc/{self.pid}/ns/net") as its:
            os.setns(its, os.CLONE_NEWNET)
            try:
                yield
            finally:
                os.setns(ours, os.CLONE_NEWNET)
