"""A small WSGI server, in threads of its own, so that no reader holds up mail. It checks the token."""

import base64
import ipaddress
import logging
import socket
import socketserver
import sys
import threading
from collections.abc import Iterable
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import IO, Any, cast
from urllib.parse import urlsplit
from wsgiref.handlers import SimpleHandler
from wsgiref.simple_server import WSGIRequestHandler
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from msgspec import Struct

from x400milter.config.values import HostPort, Secret

log = logging.getLogger(__name__)

# In the environment of a request: the Secret that it has presented, which may be empty.
TOKEN = "x400milter.token"

_MOST_CONNECTIONS = 32
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'none'; style-src 'self'; img-src 'self'; base-uri 'none';"
    " form-action 'self'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
}


class Text(Struct, frozen=True):
    """An application that always gives this answer."""

    status: HTTPStatus
    body: bytes
    media_type: str = "text/plain; charset=utf-8"

    def __call__(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        headers = [("Content-Type", self.media_type), ("Content-Length", str(len(self.body)))]
        if self.status == HTTPStatus.UNAUTHORIZED:
            headers.append(("WWW-Authenticate", 'Basic realm="x400milter"'))
        start_response(f"{self.status.value} {self.status.phrase}", headers)
        return [] if environ["REQUEST_METHOD"] == "HEAD" else [self.body]


_NO_TOKEN = Text(HTTPStatus.UNAUTHORIZED, b"Give monitor.token, as a bearer token or a password.\n")
_FOREIGN_NAME = Text(HTTPStatus.FORBIDDEN, b"Without monitor.token, only localhost is served.\n")


def _presented(authorization: str) -> bytes:
    """A bearer token, or the password that a browser asked for."""
    scheme, _, value = authorization.partition(" ")
    if scheme.lower() != "basic":
        return value.strip().encode("latin-1", "replace")
    try:
        return base64.b64decode(value).partition(b":")[2]
    except ValueError:
        return b""


def _names_this_machine(host: str) -> bool:
    """A foreign site can point its own name at loopback, and would then read the page in a local browser."""
    try:
        name = urlsplit(f"//{host}").hostname or "localhost"
        return name == "localhost" or ipaddress.ip_address(name).is_loopback
    except ValueError:
        return False


class _Call(SimpleHandler):
    os_environ = {}  # noqa: RUF012
    server_software = "x400milter"

    def start_response(self, status: str, headers: list[tuple[str, str]], exc_info: Any = None) -> Any:
        others = [(name, value) for name, value in headers if name not in _HEADERS]
        return super().start_response(status, [*others, *_HEADERS.items()], exc_info)

    def log_exception(self, exc_info: Any) -> None:
        level = logging.DEBUG if isinstance(exc_info[1], TimeoutError) else logging.ERROR
        log.log(level, "a request to the console failed", exc_info=exc_info)


class _Handler(WSGIRequestHandler):
    server: HttpServer
    timeout = 10
    handle = BaseHTTPRequestHandler.handle  # which calls do_GET and the like

    def version_string(self) -> str:
        return "x400milter"

    def log_message(self, format: str, *args: Any) -> None:
        log.debug(format, *args)

    def _application(self, token: Secret) -> WSGIApplication:
        if token and not token.matches(_presented(self.headers.get("Authorization", ""))):
            return _NO_TOKEN
        if not token and not _names_this_machine(self.headers.get("Host", "")):
            return _FOREIGN_NAME
        return self.server.application

    def do_GET(self) -> None:
        token = self.server.token
        environ: WSGIEnvironment = {**self.get_environ(), TOKEN: token}
        _Call(self.rfile, cast(IO[bytes], self.wfile), sys.stderr, environ).run(self._application(token))

    do_HEAD = do_POST = do_GET


class HttpServer(socketserver.ThreadingTCPServer):
    allow_reuse_address = True
    daemon_threads = True
    block_on_close = False

    def __init__(self, where: HostPort, token: Secret, application: WSGIApplication) -> None:
        self.address_family = socket.AF_INET6 if ":" in where.host else socket.AF_INET
        self.token, self.application = token, application
        self.server_name = where.host
        self.base_environ = {"SERVER_NAME": where.host, "SERVER_PORT": str(where.port), "SCRIPT_NAME": ""}
        self._room = threading.Semaphore(_MOST_CONNECTIONS)
        super().__init__((where.host, where.port), _Handler)

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._room.acquire(blocking=False)

    def finish_request(self, request: Any, client_address: Any) -> None:
        try:
            super().finish_request(request, client_address)
        except OSError as error:
            log.debug("a reader of the console went away: %s", error)
        finally:
            self._room.release()

    def handle_error(self, request: Any, client_address: Any) -> None:
        log.exception("the console failed unexpectedly")
