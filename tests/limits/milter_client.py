"""An MTA's side of the milter protocol."""

import socket
import struct


class MilterClient:
    """Goes up to the end of a mail for X.400 recipients. All of `content` is sent as the body."""

    def __init__(self, port, content, fields=(), recipients=("bob@b.example",)):
        self._socket = socket.create_connection(("127.0.0.1", port), 60)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._answers = self._socket.makefile("rb")
        self.ask(b"O" + struct.pack(">III", 6, 0x1FF, 0))
        self.ask(b"M<ann@a.example>\0")
        self._tell(b"DR{rcpt_mailer}\0x400\0")
        for recipient in recipients:
            self.ask(b"R<%b>\0" % recipient.encode())
        for name, value in fields:
            self.ask(b"L%b\0%b\0" % (name, value))
        self.ask(b"N")
        for at in range(0, len(content), 65_535):
            self.ask(b"B" + content[at : at + 65_535])

    def _tell(self, packet):
        self._socket.sendall(len(packet).to_bytes(4) + packet)

    def _read(self):
        return self._answers.read(int.from_bytes(self._answers.read(4)))

    def ask(self, packet):
        self._tell(packet)
        return self._read()

    def hang_up(self):
        self._answers.close()
        self._socket.close()

    def end(self):
        """How many recipients the milter takes, and its verdict: "a" accepts, and "y" has a reply."""
        taken, answer = 0, self.ask(b"E")
        while answer.startswith(b"-"):
            taken, answer = taken + 1, self._read()
        self.hang_up()
        return taken, answer.decode()

    def is_diverted(self):
        return self.end()[0] > 0


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
