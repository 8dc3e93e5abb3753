"""A proxy that delays by half a round trip each way, and times the one large message that crosses it.

It is a process of its own, so that the work of neither end makes it late.
"""

import asyncio
import contextlib
import statistics
import sys

ROUND_TRIP = 0.1
_READ = 1024 * 1024
_BIND = 4096  # octets, more than any read has that is not of the message


class SlowLink:
    """Afterwards it has `seconds` for the message, and `round_trip` as that turned out."""

    def __init__(self, target):
        self._target = target

    async def __aenter__(self):
        pipes = dict.fromkeys(("stdin", "stdout"), asyncio.subprocess.PIPE)
        call = (sys.executable, "-m", __name__, str(self._target))
        self._process = await asyncio.create_subprocess_exec(*call, **pipes)
        self.port = int(await self._process.stdout.readline())
        return self

    async def __aexit__(self, *_):
        self._process.stdin.close()
        if figures := (await self._process.stdout.read()).split():
            self.seconds, self.round_trip = map(float, figures)
        await self._process.wait()


async def _serve(target):
    loop, delays, times = asyncio.get_running_loop(), [], []

    async def carry(reader, writer):
        def pass_on(data, since):
            delays.append(loop.time() - since)
            writer.write(data)

        while data := await reader.read(_READ):
            loop.call_later(ROUND_TRIP / 2, pass_on, data, loop.time())
            if len(data) > _BIND:
                times.append(loop.time())

    async def connect(reader, writer):
        with contextlib.suppress(asyncio.CancelledError, ConnectionError), contextlib.closing(writer):
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", target, limit=_READ)
            with contextlib.closing(far_writer):
                await asyncio.gather(carry(reader, far_writer), carry(far_reader, writer))

    server = await asyncio.start_server(connect, "127.0.0.1", 0, limit=_READ)
    print(server.sockets[0].getsockname()[1], flush=True)
    await asyncio.to_thread(sys.stdin.read)
    if times:  # from the message's first octet until the answer to its last could be back
        print(times[-1] - times[0] + ROUND_TRIP, 2 * statistics.mean(delays))


if __name__ == "__main__":
    asyncio.run(_serve(int(sys.argv[1])))
