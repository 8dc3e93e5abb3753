"""The process that warm.py has forked. For each request it forks a keeper, which forks the command.

The keeper enters the namespaces, since only its children get the new process IDs, and reports the exit code.
"""

import atexit
import contextlib
import gc
import importlib
import json
import os
import pkgutil
import select
import signal
import socket
import sys

import x400milter
from x400milter.cli import main
from x400milter.x400.p1 import apdu
from x400milter.x400.p2 import content


def warm_up():
    gc.disable()
    for module in pkgutil.walk_packages(x400milter.__path__, "x400milter."):
        if not module.name.endswith("__main__"):
            with contextlib.suppress(ImportError):  # of an extra; a command that needs it will say so
                importlib.import_module(module.name)
    apdu.compile_modules()
    content.compile_modules()
    gc.freeze()
    gc.enable()


def fork_keepers(listener):
    """Returns in each keeper, with its client. Ends when the tests' process closes our input, or dies."""
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while sys.stdin not in select.select([sys.stdin, listener], [], [])[0]:
        client, _ = listener.accept()
        if not os.fork():
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            return client
        client.close()
    os._exit(0)


def enter(namespaces):
    ours = {os.stat(entry).st_ino for entry in os.scandir("/proc/self/ns")}
    for namespace in namespaces:
        if os.fstat(namespace).st_ino not in ours:
            os.setns(namespace)
        os.close(namespace)


def fork_command(client):
    """Returns in the command's process, with the request."""
    request, descriptors, _, _ = socket.recv_fds(client, 1 << 18, 16)
    for number, descriptor in enumerate(descriptors[:3]):
        os.dup2(descriptor, number)
        os.close(descriptor)
    enter(descriptors[3:])
    if not (pid := os.fork()):
        return json.loads(request)
    try:
        client.send(b"%d" % pid)
        client.send(b"%d" % os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
    finally:
        os._exit(0)


def become(arguments, env, cwd, umask):
    sys.argv = arguments
    os.environ.clear()
    os.environ.update(env)
    os.chdir(cwd)
    os.umask(umask)


def run():
    code = 1

    @atexit.register  # the last to run. Freeing every module would take longer than most commands.
    def leave():
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(code)

    try:
        main()
        code = 0
    except SystemExit as end:
        code = 1 if isinstance(end.code, str) else end.code or 0
        raise


if __name__ == "__main__":
    warm_up()
    with socket.socket(fileno=int(sys.argv[1])) as listener:
        client = fork_keepers(listener)
    with client:
        become(**fork_command(client))
    run()
