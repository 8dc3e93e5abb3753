"""`unit.py enable --now NAME` or `unit.py reload NAME`: systemctl for a Machine, where systemd cannot run.

It starts the installed unit with its user, capability, umask, read-only file system, and ban on writable
code, and waits until it is ready. The system call filter and the kernel protections are not applied.
"""

import ctypes
import os
import shlex
import socket
import subprocess
import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[2]))
from tests.support.mounts import emptying

_PR_SET_MDWE = 65  # Linux 6.3; an older kernel refuses it, and the test goes on without


def settings(name):
    found = {}
    for line in Path(f"/etc/systemd/system/{name}.service").read_text().splitlines():
        key, _, value = line.partition("=")
        found.setdefault(key, []).append(value)
    return found


def confinement(unit):
    (user,), (group,), (capability,) = unit["User"], unit["Group"], unit["AmbientCapabilities"]
    assert (unit["ProtectSystem"], unit["PrivateTmp"]) == (["strict"], ["yes"])
    paths = [path.removeprefix("-") for path in shlex.split(unit["ReadWritePaths"][0])]
    writable = filter(os.path.exists, [*paths, f"/var/lib/{unit['StateDirectory'][0]}"])
    capability = capability.removeprefix("CAP_").lower()
    return f"""
        for m in $(findmnt -rno TARGET | grep -vE '^/(proc|sys|dev)'); do
            mount -o remount,bind,ro "$m" || true  # one that another hides cannot be changed
        done
        for path in {shlex.join(writable)}; do
            mount --bind "$path" "$path"
            mount -o remount,bind,rw "$path"
        done
        if touch /etc/x400milter/writable 2>/dev/null; then exit 1; fi
        {emptying(["/tmp"], "1777")}
        umask {unit["UMask"][0]}
        cd /
        exec setpriv --reuid {user} --regid {group} --init-groups --no-new-privs \\
            --bounding-set -all,+{capability} --inh-caps +{capability} --ambient-caps +{capability} \\
            {unit["ExecStart"][0]}
    """


def start(name):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as notices, open("/var/log/journal", "a") as log:
        notices.bind("\0systemd")
        notices.settimeout(60)
        main = subprocess.Popen(
            ["unshare", "--mount", "sh", "-ec", confinement(settings(name))],
            stdout=log,
            stderr=log,
            env={"PATH": os.environ["PATH"], "NOTIFY_SOCKET": "@systemd"},
            preexec_fn=lambda: ctypes.CDLL(None).prctl(_PR_SET_MDWE, 1, 0, 0, 0),
        )
        Path(f"/run/{name}.pid").write_text(str(main.pid))
        assert notices.recv(256) == b"READY=1"


def reload(name):
    environment = os.environ | {"MAINPID": Path(f"/run/{name}.pid").read_text()}
    for command in settings(name)["ExecReload"]:
        subprocess.run(command, shell=True, check=True, env=environment)


if __name__ == "__main__":
    {("enable", "--now"): start, ("reload",): reload}[tuple(sys.argv[1:-1])](sys.argv[-1])
