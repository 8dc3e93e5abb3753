"""The configuration file. It is only read: nothing that it names is opened."""

import json
from pathlib import Path

from fuzz.common import attempt, manual_blocks, only_files
from x400milter.config.load import load_leniently
from x400milter.config.peer import Peer
from x400milter.config.reader import bare, is_table, settings_of
from x400milter.config.root import Config

GATEWAY = b'[gateway]\ndomain = "gw.example"\nor_address = "/O=Gateway/PRMD=a/ADMD= /C=GB/"\nmta_name = "a"\n'
_VALUES = (
    "a.example",
    "127.0.0.1:25",
    "/PRMD=b/ADMD= /C=GB/",
    "239.1.1.1",
    "cn=a,o=b",
    "ldap://a",
    "5m",
    5,
    True,
)


def every_setting():
    """Each with values of several kinds, since a fuzzer cannot guess the names."""
    sections = {name: bare(field.type) for name, field in settings_of(Config).items()} | {"peer.b": Peer}
    for section, kind in sections.items():
        for value in _VALUES if is_table(kind) else ():
            lines = [f"{name} = {json.dumps(value)}\n" for name in settings_of(kind)]
            yield (b"" if section == "gateway" else GATEWAY) + f"[{section}]\n{''.join(lines)}".encode()


def seeds():
    examples = [block if b"[gateway]" in block else GATEWAY + block for block in manual_blocks(b"toml")]
    return [*examples, *every_setting(), GATEWAY + b'[peer.b]\naddress = "b"\npassword_file = "secret"\n']


def check(data):
    with only_files({"fuzz.toml": data, "secret": b"password\n"}):
        if loaded := attempt(load_leniently, Path("fuzz.toml")):
            config, problems = loaded
            assert config or problems
