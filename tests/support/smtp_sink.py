"""An SMTP server that keeps what it is sent byte for byte, and answers as the test tells it to."""

import email
import email.policy
import re
import socket
import socketserver
import sys
import threading
from dataclasses import dataclass
from pathlib import Path

from tests.support.environment import wait_for

_PATH = re.compile(r'<((?:[^">]|"(?:[^"\\]|\\.)*")*)>')


@dataclass
class Received:
    mail_from: str  # all that followed the colon
    rcpt_to: list[str]
    content: bytes

    @property
    def sender(self):
        return _PATH.match(self.mail_from)[1]

    @property
    def recipients(self):
        return [_PATH.match(argument)[1] for argument in self.rcpt_to]

    @property
    def message(self):
        return email.message_from_bytes(self.content, policy=email.policy.default)


class _Session(socketserver.StreamRequestHandler):
    def _say(self, reply):
        self.wfile.write(reply.encode() + b"\r\n")
        return reply[0] in "23"

    def handle(self):
        sink = self.server.sink
        sink.connections += 1
        self._say("220 sink.example ESMTP")
        mail = None
        for raw in self.rfile:
            line = raw.decode("utf-8", "replace").rstrip("\r\n")
            verb, argument = line[:4].upper(), line.partition(":")[2]
            if (reply := sink.reply_to(line)) is not None:
                if not reply:
                    return
                self._say(reply)
            elif verb in ("EHLO", "LHLO"):
                self._say(
                    "".join(f"250-{word}\r\n" for word in ("sink.example", *sink.extensions)) + "250 HELP"
                )
            elif verb == "DATA":
                self._say("354 go on")
                self._take(mail)
            elif verb == "QUIT":
                self._say("221 2.0.0 bye")
                return
            else:
                if verb == "MAIL":
                    mail = Received(argument, [], b"")
                elif verb == "RCPT":
                    mail.rcpt_to.append(argument)
                self._say("250 2.0.0 ok")

    def _take(self, mail):
        sink = self.server.sink
        lines = []
        while (line := self.rfile.readline()) != b".\r\n":
            if not line:
                return
            lines.append(line.removeprefix(b"."))
        mail.content = b"".join(lines)
        reply = sink.reply_to(".")
        (sink.refused if reply else sink.received).append(mail)
        self._say(reply or f"250 2.0.0 queued as SINK{len(sink.received)}")


class _Server(socketserver.ThreadingTCPServer):
    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = 128

    def handle_error(self, request, client_address):
        if not isinstance(sys.exception(), ConnectionError):  # a client may be killed
            super().handle_error(request, client_address)


class _UnixServer(_Server):
    address_family = socket.AF_UNIX


class SmtpSink:
    """`replies` maps a pattern to the reply for commands that match it; "." is the end of the data.

    An empty reply hangs up. On a Path in place of a port it serves as LMTP, for one recipient at a time.
    """

    def __init__(self, port=0, extensions=("8BITMIME", "DSN", "ENHANCEDSTATUSCODES"), replies=None):
        self.extensions = extensions
        self.replies = replies or {}
        self.received = []
        self.refused = []
        self.connections = 0
        if isinstance(port, Path):
            self._server = _UnixServer(str(port), _Session)
            port.chmod(0o660)
        else:
            self._server = _Server(("127.0.0.1", port), _Session)
            self.port = self._server.server_address[1]
        self._server.sink = self

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.05,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()

    def reply_to(self, line):
        return next(
            (reply for pattern, reply in self.replies.items() if re.search(pattern, line, re.I)), None
        )

    def holding(self, text):
        """The mails that have this text in them."""
        return [mail for mail in self.received if text.encode() in mail.content]

    def wait_for(self, text, count=1):
        wait_for(lambda: len(self.holding(text)) >= count, f"{count} mail with {text!r}")
        return self.holding(text)
