"""Joins the HTTP server to the agent."""

import asyncio
import logging
import threading
from collections.abc import Callable, Iterable
from http import HTTPStatus
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from x400milter.agent.admin.status import problems, status_in
from x400milter.agent.monitor import trend
from x400milter.agent.monitor.http import HttpServer, Text
from x400milter.agent.monitor.running import RunningAgent
from x400milter.agent.qmgr.manager import QueueManager
from x400milter.agent.queue.open import read_queue
from x400milter.base.errors import Error, Unavailable
from x400milter.config.monitor import DEFAULT_LISTEN
from x400milter.config.root import Config
from x400milter.config.values import HostPort
from x400milter.link.messages import State

log = logging.getLogger(__name__)


class Monitor:
    def __init__(self, manager: QueueManager, state: Callable[[], State]) -> None:
        self._manager = manager
        self._agent = RunningAgent(manager, state)
        self._loop = asyncio.get_running_loop()
        self._pages: WSGIApplication | None = None
        self._loading = threading.Lock()
        self._server: HttpServer | None = None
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
                self._replace(HttpServer(where, settings.token, self._respond) if where else None, where)
            except OSError as error:
                why = f"cannot listen on {where}: {error.strerror}"
                if settings.listen:
                    raise Unavailable(f"monitor.listen: {why}") from None
                log.warning("no console, metrics or health check: %s; set monitor.listen", why)
                self._replace(None, None)
        if self._server:
            self._server.token = settings.token

    def _replace(self, server: HttpServer | None, where: HostPort | None) -> None:
        if self._server:
            self._loop.remove_reader(self._server.fileno())
            self._server.server_close()
        self._server, self._where = server, where
        if server:
            server.socket.setblocking(False)
            self._loop.add_reader(server.fileno(), server.handle_request)
            log.info("console on http://%s/", where)

    async def run(self) -> None:
        """Sample the queue and count its traffic, for the charts."""

        def take() -> trend.Sample:
            with read_queue(self._manager.config) as queue:
                self._agent.traffic.count_ahead(queue, self._manager.config)
                return trend.sample(queue)

        while True:
            try:
                if self._server:
                    self._agent.samples.append(await asyncio.to_thread(take))
            except Unavailable as error:
                log.warning("%s", error)
            await asyncio.sleep(trend.SAMPLE_SECONDS)

    def _respond(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        """Runs in the request's thread. Libraries are imported late, since many sites never ask."""
        try:
            plain = {"/health": self._health, "/metrics": self._metrics}.get(environ["PATH_INFO"])
            application = plain() if plain else self._console()
        except Error as error:
            application = Text(HTTPStatus.SERVICE_UNAVAILABLE, f"{error}\n".encode())
        return application(environ, start_response)

    def _health(self) -> WSGIApplication:
        if found := problems(self._agent.state()):
            raise Unavailable("; ".join(found))
        return Text(HTTPStatus.OK, b"ok\n")

    def _metrics(self) -> WSGIApplication:
        from x400milter.agent.monitor.metrics import exposition

        agent = self._agent
        state, events = agent.state(), agent.look(lambda: dict(agent.manager.events))
        with read_queue(agent.config) as queue:
            body = exposition(status_in(queue, agent.config, state), events)
        return Text(HTTPStatus.OK, body, "text/plain; version=0.0.4; charset=utf-8")

    def _console(self) -> WSGIApplication:
        with self._loading:
            if not self._pages:
                from x400milter.agent.monitor.console.app import console_of

                self._pages = console_of(self._agent)
            return self._pages
