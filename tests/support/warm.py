"""Starts x400milter as a fork of a process that has imported it, which saves half a second each time.

The command still has a process of its own, and runs the same `main`. As a program, this file stands in for
the command on a Machine: `warm.py SOCKET COMMAND ARGUMENT...`
"""

import atexit
import contextlib
import functools
import json
import os
import select
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import weakref

enabled = False  # conftest.py decides for each test. Benchmarks measure the real thing.

_NAMESPACES = ("uts", "net", "pid", "mnt")
_starting = threading.Lock()


@functools.cache
def _start_server():
    folder = tempfile.mkdtemp(prefix="x400milter-warm-")
    atexit.register(shutil.rmtree, folder)
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as listener:
        listener.bind(address := f"{folder}/socket")
        listener.listen()
        program = os.path.join(os.path.dirname(__file__), "warm_server.py")
        server = subprocess.Popen(
            [sys.executable, "-P", program, str(listener.fileno())],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            pass_fds=[listener.fileno()],
        )
    atexit.register(server.communicate)
    return address


def server_address():
    with _starting:
        return _start_server()


class Process:
    """As much of Popen as the tests use. It runs in this thread's namespaces."""

    def __init__(self, arguments, stdio, env, address=None):
        self.args, self.returncode = list(map(os.fsdecode, arguments)), None
        self._keeper = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        weakref.finalize(self, self._keeper.close)
        self._keeper.connect(address or server_address())
        with open("/proc/self/status") as status:  # os.umask cannot read it without setting it
            umask = next(int(line.split()[1], 8) for line in status if line.startswith("Umask:"))
        request = {"arguments": self.args, "env": env, "cwd": os.getcwd(), "umask": umask}
        with contextlib.ExitStack() as stack:
            spaces = [stack.enter_context(open(f"/proc/thread-self/ns/{name}")) for name in _NAMESPACES]
            descriptors = [file.fileno() for file in (*stdio, *spaces)]
            socket.send_fds(self._keeper, [json.dumps(request).encode()], descriptors)
        self.pid = int(self._keeper.recv(16))

    def _ends_within(self, seconds):
        watch = select.poll()
        watch.register(self._keeper, select.POLLIN)
        if watch.poll(None if seconds is None else 1000 * seconds):
            self.returncode = int(self._keeper.recv(16, socket.MSG_PEEK))  # it stays there for other threads
        return self.returncode is not None

    def poll(self):
        self._ends_within(0)
        return self.returncode

    def wait(self, timeout=None):
        if not self._ends_within(timeout):
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def kill(self):
        self.send_signal(signal.SIGKILL)


def run(arguments, env=None, timeout=None, check=False):
    """As subprocess.run, with the output captured as text."""
    if not enabled:
        return subprocess.run(
            arguments, capture_output=True, text=True, env=env, timeout=timeout, check=check
        )
    with (
        open(os.devnull) as nothing,
        tempfile.TemporaryFile("w+") as out,
        tempfile.TemporaryFile("w+") as err,
    ):
        process = Process(arguments, (nothing, out, err), dict(os.environ) if env is None else env)
        try:
            code = process.wait(timeout)
        finally:
            process.kill()
        out.seek(0)
        err.seek(0)
        done = subprocess.CompletedProcess(arguments, code, out.read(), err.read())
    if check:
        done.check_returncode()
    return done


def start(arguments, log, env):
    """With its output in the open file `log`."""
    with open(os.devnull) as nothing:
        return Process(arguments, (nothing, log, log), env)


if __name__ == "__main__":
    command = Process(
        sys.argv[2:], (sys.stdin, sys.stdout, sys.stderr), dict(os.environ), address=sys.argv[1]
    )
    sys.exit(command.wait())
