"""A resolver that is silent about some names."""

import subprocess
import sys

from tests.support.gateway import Gateway

PROGRAM = """
import asyncio, socket, sys, threading
from pathlib import Path
from x400milter.config.load import load
from x400milter.runtime import service
from x400milter.runtime.lookups import before_lookup, run_with_lookups

asked = []

def resolver(host, port, *_):
    asked.append(host)
    if host.startswith("silent"):
        threading.Event().wait()
    if host == "unknown.test":
        raise socket.gaierror(socket.EAI_NONAME, "unknown")
    return [(socket.AF_INET, socket.SOCK_STREAM, 6, "", ("127.0.0.1", port))]

def look_up(host):
    before_lookup(None)
    return resolver(host, 1)

async def main(stop):
    server = await asyncio.start_server(lambda _, writer: writer.close(), "127.0.0.1", 0)
    port = server.sockets[0].getsockname()[1]
    socket.getaddrinfo = resolver
    for _ in range(3):
        calls = [asyncio.wait_for(asyncio.open_connection(f"silent{n}.test", port), 0.05) for n in range(50)]
        errors = await asyncio.gather(*calls, return_exceptions=True)
        assert {type(error) for error in errors} == {TimeoutError}
    hung = [asyncio.create_task(run_with_lookups(lambda: look_up("silent-px"))) for _ in range(300)]
    hung.append(asyncio.create_task(asyncio.to_thread(resolver, "silent-reload", 1)))
    await asyncio.sleep(0)
    for _ in range(2):
        (await asyncio.open_connection("good.test", port))[1].close()
    [error] = await asyncio.gather(asyncio.open_connection("unknown.test", port), return_exceptions=True)
    assert await run_with_lookups(lambda: look_up("px.test")) == await asyncio.to_thread(resolver, "a", 1)
    print(asked.count("silent7.test"), asked.count("good.test"), type(error).__name__)

service.run("test", load(Path(sys.argv[1])), main)
"""


def test_hung_look_ups_hold_up_neither_other_names_nor_other_work_nor_the_exit(tmp_path):
    call = [sys.executable, "-c", PROGRAM, Gateway(tmp_path, "a").write()]
    done = subprocess.run(call, capture_output=True, text=True, timeout=60)
    assert (done.returncode, done.stdout, done.stderr) == (0, "1 2 gaierror\n", "")
