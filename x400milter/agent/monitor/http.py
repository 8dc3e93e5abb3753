"""A small HTTP server for GET, in threads of its own, so that no reader holds up mail."""

import base64
import ipaddress
import logging
import socket
import socketserver
import threading
from collections.abc import Callable
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any
from urllib.parse import parse_qs, urlsplit

from msgspec import Struct

from x400milter.base.errors import Error
from x400milter.config.values import HostPort, Secret

log = logging.getLogger(__name__)

_MOST_CONNECTIONS = 32
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'none'; style-src 'unsafe-inline'; img-src data:;"
    " form-action 'self'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
}


class Response(Struct, frozen=True):
    status: HTTPStatus
    body: bytes
    media_type: str = "text/plain; charset=utf-8"


Application = Callable[[str, dict[str, list[str]]], Response]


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


class _Handler(BaseHTTPRequestHandler):
    server: "Server"
    timeout = 10

    def version_string(self) -> str:
        return "x400milter"

    def log_message(self, format: str, *args: Any) -> None:
        log.debug(format, *args)

    def _respond(self) -> Response:
        if token := self.server.token:
            if not token.matches(_presented(self.headers.get("Authorization", ""))):
                return Response(
                    HTTPStatus.UNAUTHORIZED, b"Give monitor.token, as a bearer token or a password.\n"
                )
        elif not _names_this_machine(self.headers.get("Host", "")):
            return Response(HTTPStatus.FORBIDDEN, b"Without monitor.token, only localhost is served.\n")
        path, _, query = self.path.partition("?")
        try:
            return self.server.application(path, parse_qs(query))
        except Error as error:
            return Response(HTTPStatus.SERVICE_UNAVAILABLE, f"{error}\n".encode())

    def do_GET(self) -> None:
        response = self._respond()
        self.send_response(response.status)
        headers = {**_HEADERS, "Content-Type": response.media_type, "Content-Length": str(len(response.body))}
        if response.status == HTTPStatus.UNAUTHORIZED:
            headers["WWW-Authenticate"] = 'Basic realm="x400milter"'
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(response.body)

    do_HEAD = do_GET


class Server(socketserver.ThreadingTCPServer):
    allow_reuse_address = True
    daemon_threads = True
    block_on_close = False

    def __init__(self, where: HostPort, token: Secret, application: Application) -> None:
        self.address_family = socket.AF_INET6 if ":" in where.host else socket.AF_INET
        self.token, self.application = token, application
        self._room = threading.Semaphore(_MOST_CONNECTIONS)
        super().__init__((where.host, where.port), _Handler)

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._room.acquire(blocking=False)

    def finish_request(self, request: Any, client_address: Any) -> None:
        try:
            super().finish_request(request, client_address)
        except OSError as error:
            log.debug("a reader of the status page went away: %s", error)
        finally:
            self._room.release()

    def handle_error(self, request: Any, client_address: Any) -> None:
        log.exception("the status page failed unexpectedly")
