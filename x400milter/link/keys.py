"""CURVE keys, for a link between hosts."""

import os
import struct
from pathlib import Path

import zmq

from x400milter.base.errors import ConfigError
from x400milter.config.link import PublicKey
from x400milter.config.reader import read_saved

_FORMAT = "x400milter-secret-key-1"


def make_key(path: Path) -> None:
    secret = zmq.curve_keypair()[1].decode()
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
        file.write(f"{_FORMAT} {secret}\n")


def read_key(path: Path) -> tuple[bytes, bytes]:
    """The public and the secret key."""
    try:
        label, text = read_saved(path).split()
        if label == _FORMAT:
            secret = PublicKey.from_text(text).text.encode()
            return zmq.curve_public(secret), secret
    except ValueError, struct.error, zmq.ZMQError:
        pass
    raise ConfigError(f"{path}: is not a key file; make one with `x400milter keys FILE`")
