"""Joins the HTTP server to the agent."""

import asyncio
import logging
from collections.abc import Callable
from http import HTTPStatus

from x400milter.agent.admin.status import problems, status_in
from x400milter.agent.monitor import trend
from x400milter.agent.monitor.http import Response, Server
from x400milter.agent.qmgr.manager import QueueManager
from x400milter.agent.queue.open import read_queue
from x400milter.base.errors import Unavailable
from x400milter.config.monitor import DEFAULT_LISTEN
from x400milter.config.root import Config
from x400milter.config.values import HostPort
from x400milter.link.messages import State

log = logging.getLogger(__name__)

_ANSWER_SECONDS = 10


class Monitor:
    def __init__(self, manager: QueueManager, state: Callable[[], State]) -> None:
        self._manager = manager
        self._state = state
        self._loop = asyncio.get_running_loop()
        self._samples = trend.new_trend()
        self._server: Server | None = None
        self._where: HostPort | None = None

    async def start(self) -> None:
        self.reconfigure(self._manager.config)

    async def stop(self) -> None:
        self._replace(None, None)

    def reconfigure(self, config: Config) -> None:
        settings = config.monitor
        where = (settings.listen or DEFAULT_LISTEN) if settings.enabled else None
        if where != self._where:
            try:
                self._replace(Server(where, settings.token, self._respond) if where else None, where)
            except OSError as error:
                why = f"cannot listen on {where}: {error.strerror}"
                if settings.listen:
                    raise Unavailable(f"monitor.listen: {why}") from None
                log.warning("no status page, metrics or health check: %s; set monitor.listen", why)
                self._replace(None, None)
        if self._server:
            self._server.token = settings.token

    def _replace(self, server: Server | None, where: HostPort | None) -> None:
        if self._server:
            self._loop.remove_reader(self._server.fileno())
            self._server.server_close()
        self._server, self._where = server, where
        if server:
            server.socket.setblocking(False)
            self._loop.add_reader(server.fileno(), server.handle_request)
            log.info("status page on http://%s/", where)

    async def run(self) -> None:
        """Sample the queue for the charts."""

        def take() -> trend.Sample:
            with read_queue(self._manager.config) as queue:
                return trend.sample(queue)

        while True:
            try:
                if self._server:
                    self._samples.append(await asyncio.to_thread(take))
            except Unavailable as error:
                log.warning("%s", error)
            await asyncio.sleep(trend.SAMPLE_SECONDS)

    async def _snapshot(self) -> tuple[State, dict[str, int], list[trend.Sample]]:
        return self._state(), dict(self._manager.events), list(self._samples)

    def _respond(self, path: str, query: dict[str, list[str]]) -> Response:
        """Runs in the request's thread. The libraries are imported here, since many sites never ask."""
        if path not in ("/", "/metrics", "/health"):
            return Response(HTTPStatus.NOT_FOUND, b"There are /, /metrics and /health.\n")
        try:
            state, events, samples = asyncio.run_coroutine_threadsafe(self._snapshot(), self._loop).result(
                _ANSWER_SECONDS
            )
        except TimeoutError:
            raise Unavailable("the agent does not answer") from None
        if path == "/health":
            if found := problems(state):
                raise Unavailable("; ".join(found))
            return Response(HTTPStatus.OK, b"ok\n")
        manager = self._manager
        with read_queue(self._manager.config) as queue:
            if path == "/metrics":
                from x400milter.agent.monitor.metrics import exposition

                body = exposition(status_in(queue, manager.config, state), events)
                return Response(HTTPStatus.OK, body, "text/plain; version=0.0.4; charset=utf-8")
            from x400milter.agent.monitor.page import render

            search = query.get("q", [""])[0].strip()
            page = render(queue, manager.config, manager.router.mapper, state, samples, search)
        return Response(HTTPStatus.OK, page.encode(), "text/html; charset=utf-8")
