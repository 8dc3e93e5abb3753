"""Real gateways, as processes, with the tables of `SITES`."""

import copy
import json
import os
import signal
import socket
import subprocess
import uuid
from pathlib import Path

from tests.support import warm
from tests.support.environment import COMMAND, children, free_port, has_ended, wait_for
from tests.support.postgresql import common_server
from x400milter.agent.admin import queue_list
from x400milter.agent.queue.open import read_queue
from x400milter.config.load import load

SITES = ("a", "b", "c", "d")


def prefix(name):
    """The O/R prefix of the mail domain NAME.example."""
    return f"/PRMD={name}/ADMD= /C=GB/"


def _toml_value(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(k)} = {_toml_value(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_toml_value, value)) + "]"
    return json.dumps(value, default=str)


class Gateway:
    """Serves NAME.example. Change `settings` (TOML as dicts) before `start`, or call `write` afterwards."""

    def __init__(self, folder, name, relay_port=None, store="sqlite"):
        self.name = name
        self.domain = f"{name}.example"
        self.folder = folder / name
        self.folder.mkdir(parents=True)
        self.config_path = self.folder / "x400milter.toml"
        self.lmtp_port, self.p1_port = free_port(), free_port()
        self.processes = {}
        self.prefix = ()  # of every command, such as a SmallDisk's
        rules = [(f"{site}.example", f"PRMD${site}.ADMD$ .C$GB") for site in SITES]
        (self.folder / "domain-to-or.txt").write_text("".join(f"{d}#{o}#\n" for d, o in rules))
        (self.folder / "or-to-domain.txt").write_text("".join(f"{o}#{d}#\n" for d, o in rules))
        self.settings = {
            "gateway": {
                "domain": f"gw-{name}.example",
                "or_address": f"/O=Gateway{prefix(name)}",
                "mta_name": name,
            },
            "mapping": {"domain_to_or": "domain-to-or.txt", "or_to_domain": "or-to-domain.txt"},
            "mail": {
                "lmtp": f"127.0.0.1:{self.lmtp_port}",
                "relay": f"127.0.0.1:{relay_port or free_port()}",
                "domains": [self.domain],
                "workers": 1,
            },
            "p1": {"listen": f"127.0.0.1:{self.p1_port}"},
            "queue": {"first_retry": 0.1, "longest_retry": 0.5},
            "monitor": {"enabled": False},
            "peer": {},
        }
        if "postgresql" in (store, os.environ.get("TEST_STORE")):
            self.settings["queue"]["database"] = common_server().new_url()

    def second_host(self, name):
        """Another host of this site, with its own ports and state folder."""
        other = Gateway(self.folder.parent / name, self.name)
        other.settings = copy.deepcopy(self.settings)
        other.settings["mail"]["lmtp"] = f"127.0.0.1:{other.lmtp_port}"
        other.settings["p1"]["listen"] = f"127.0.0.1:{other.p1_port}"
        return other

    def add_peer(self, name, port=None, **settings):
        """Each side presents the password "NAME-secret"."""
        self.settings["peer"][name] = {
            "address": f"127.0.0.1:{port or free_port()}",
            "password": f"{name}-secret",
            "our_password": f"{self.name}-secret",
            "routes": [prefix(name)],
            **settings,
        }

    def write(self):
        self.config_path.write_text("".join(f"{k} = {_toml_value(v)}\n" for k, v in self.settings.items()))
        return self.config_path

    def config(self):
        return load(self.write())

    def spawn(self, command, prefix=(), **environment):
        """Start "agent", "engine" or "serve" without waiting for it."""
        call = [*self.prefix, *prefix, COMMAND, command, "-c", str(self.config_path)]
        env = os.environ | environment
        with (self.folder / "log").open("ab") as log:
            if warm.enabled and not (self.prefix or prefix):
                process = warm.start(call, log, env)
            else:
                process = subprocess.Popen(call, stdin=subprocess.DEVNULL, stdout=log, stderr=log, env=env)
        self.processes[command] = process

    def start(self, *commands, prefix=()):
        """Start the agent and the engine, or those named, and wait until they are ready."""
        self.write()
        commands = commands or ("agent", "engine")
        address = Path(f"/tmp/x400milter-{uuid.uuid4().hex}")  # a socket's path must be short
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as notices:
            notices.bind(str(address))
            notices.settimeout(0.1)
            for command in commands:
                self.spawn(command, prefix, NOTIFY_SOCKET=str(address))

            def ready():
                assert all(self.processes[c].poll() is None for c in commands), self.log()
                try:
                    return notices.recv(256) == b"READY=1"
                except TimeoutError:
                    return False

            try:
                for _ in commands:
                    wait_for(ready, f"gateway {self.name} to start")
            finally:
                address.unlink()
        return self

    def stop(self, *commands, how=signal.SIGTERM):
        """The exit codes."""
        codes = []
        for command in commands or sorted(self.processes, reverse=True):
            process = self.processes.pop(command)
            kills_engine = (command, how) == ("engine", signal.SIGKILL) and process.poll() is None
            workers = children(process.pid) if kills_engine else []
            process.send_signal(how)
            try:
                codes.append(process.wait(60))
            finally:
                process.kill()
            # Those of a killed engine keep its port for a moment.
            wait_for(lambda workers=workers: all(map(has_ended, workers)), "the workers to end")
        return codes

    def run(self, *arguments, **options):
        """Run a command with this gateway's configuration."""
        call = [*self.prefix, COMMAND, *arguments, "-c", str(self.config_path)]
        if self.prefix:
            return subprocess.run(call, capture_output=True, text=True, **options)
        return warm.run(call, **options)

    def queue(self):
        with read_queue(load(self.config_path)) as queue:
            return list(queue_list.queued(queue))

    def log(self):
        return (self.folder / "log").read_text()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()


def link(one, other, **settings):
    """Make two gateways each other's peer."""
    one.add_peer(other.name, other.p1_port, **settings)
    other.add_peer(one.name, one.p1_port, **settings)
