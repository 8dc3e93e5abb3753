"""Stands in for a site's mail system: an SMTP server with one user."""

import asyncio
import email
import email.policy
from email.message import EmailMessage


class DemoMailbox:
    def __init__(self, user: str) -> None:
        self.user = user
        self._arrived: asyncio.Queue[bytes] = asyncio.Queue()

    async def listen(self) -> int:
        """The port."""
        self.server = await asyncio.start_server(self._session, "127.0.0.1", 0)
        return int(self.server.sockets[0].getsockname()[1])

    async def next_mail(self) -> EmailMessage:
        return email.message_from_bytes(await self._arrived.get(), policy=email.policy.default)

    async def _session(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        writer.write(b"220 demo\r\n")
        while (command := (await reader.readline()).lower()) and not command.startswith(b"quit"):
            if command.startswith(b"rcpt") and f"<{self.user.lower()}>".encode() not in command:
                writer.write(b"550 5.1.1 No such user here\r\n")
                continue
            if command.startswith(b"data"):
                writer.write(b"354 Go on\r\n")
                lines = []
                while (line := await reader.readline()) not in (b".\r\n", b""):
                    lines.append(line.removeprefix(b"."))
                self._arrived.put_nowait(b"".join(lines))
            writer.write(b"250 2.0.0 OK\r\n")
        writer.close()
