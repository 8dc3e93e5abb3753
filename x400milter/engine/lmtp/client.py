"""How `pipe` and the milter reach the engine's LMTP server.

`pipe` starts once for each mail, so this module imports next to nothing.
"""

import socket
from collections.abc import Iterable
from itertools import batched

DEFAULT_SOCKET = "lmtp.sock"  # in state_dir

_TIMEOUT_SECONDS = 280  # less than an MTA waits for a milter
_RECIPIENTS_AT_ONCE = 100  # their replies must fit the socket's buffer while we write (RFC 2920 3.1)
_WRITE = 64 * 1024

Address = str | tuple[str, int]  # a path, or a host and a port


class Reply:
    def __init__(self, line: bytes) -> None:
        self.code, _, rest = line.decode("ascii", "replace").strip().partition(" ")
        self.status, _, self.text = rest.partition(" ")
        if not (len(self.code) == 3 and self.code.isdigit()):
            raise ConnectionError("the engine closed the connection" if not line else "this is not LMTP")

    @property
    def accepted(self) -> bool:
        return self.code[0] in "23"

    @property
    def permanent(self) -> bool:
        return self.code[0] == "5"


def _command(verb: bytes, argument: bytes) -> bytes:
    # The server refuses a NUL, as it must a line break, which would have started another command.
    return verb + argument.replace(b"\r", b"\0").replace(b"\n", b"\0") + b"\r\n"


def connect(address: Address) -> socket.socket:
    if not isinstance(address, str):
        connection = socket.create_connection(address, _TIMEOUT_SECONDS)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return connection
    connection = socket.socket(socket.AF_UNIX)
    try:
        connection.settimeout(_TIMEOUT_SECONDS)
        connection.connect(address)
    except OSError:
        connection.close()
        raise
    return connection


class LmtpClient:
    """One connection. Its methods raise OSError, after which it is of no more use."""

    def __init__(self, address: Address) -> None:
        self._socket = connect(address)
        self._lines = self._socket.makefile("rb")
        try:
            greeting = self._reply()
            self._socket.sendall(b"LHLO localhost\r\n")
            if not (greeting.accepted and self._reply().accepted):
                raise ConnectionError("this is not LMTP")
        except OSError:
            self.close()
            raise

    def close(self) -> None:
        self._lines.close()
        self._socket.close()

    def _reply(self) -> Reply:
        while (line := self._lines.readline(4096))[3:4] == b"-":
            pass
        reply = Reply(line)
        if reply.code == "421":
            raise ConnectionError(reply.text)
        return reply

    def check(self, sender: bytes, recipients: list[bytes]) -> list[Reply]:
        """A reply for each recipient. No transaction stays open, which a reload would have to wait for."""
        replies = self._begin(sender, recipients, b"RSET\r\n")
        self._reply()
        return replies

    def _begin(self, sender: bytes, recipients: list[bytes], then: bytes = b"") -> list[Reply]:
        """Opens a transaction with these arguments of MAIL and RCPT. A reply for each recipient."""
        commands = [_command(b"RCPT TO:", recipient) for recipient in recipients]
        commands[:0] = b"RSET\r\n", _command(b"MAIL FROM:", sender)
        commands[-1] += then
        replies: list[Reply] = []
        for batch in batched(commands, _RECIPIENTS_AT_ONCE, strict=False):
            self._socket.sendall(b"".join(batch))
            replies += [self._reply() for _ in batch]
        return replies[2:] if replies[1].accepted else [replies[1]] * len(recipients)

    def _reset(self) -> None:
        self._socket.sendall(b"RSET\r\n")
        self._reply()

    def send_whole(self, sender: bytes, recipients: list[bytes], content: bytes) -> list[Reply]:
        """As `send`, for a small mail, in one round trip. BDAT, unlike DATA, need not wait for a reply."""
        content += b"" if content.endswith(b"\r\n") else b"\r\n"
        replies = self._begin(sender, recipients, b"BDAT %d LAST\r\n%b" % (len(content), content))
        if not any(reply.accepted for reply in replies):
            self._reply()  # the refusal of BDAT
            self._reset()
        return [self._reply() if reply.accepted else reply for reply in replies]

    def send(self, sender: bytes, recipients: list[bytes], content: Iterable[bytes]) -> list[Reply]:
        """The last word on each recipient. `content` is in pieces, and has CRLF line ends."""
        replies = self._begin(sender, recipients)
        if not any(reply.accepted for reply in replies):
            self._reset()
            return replies
        self._socket.sendall(b"DATA\r\n")
        if self._reply().code != "354":
            raise ConnectionError("the engine refused DATA")
        unsent, tail = bytearray(), b"\r\n"  # a line may start anywhere in a piece, or between two
        for piece in content:
            piece = tail + piece
            unsent += piece.replace(b"\r\n.", b"\r\n..")[2:]
            tail = piece[-2:]
            if len(unsent) > _WRITE:
                self._socket.sendall(unsent)
                unsent.clear()
        self._socket.sendall(unsent + (b".\r\n" if tail == b"\r\n" else b"\r\n.\r\n"))
        return [self._reply() if reply.accepted else reply for reply in replies]
