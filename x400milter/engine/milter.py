"""The milter. It asks the engine's LMTP server, and leaves with the MTA whatever that did not take.

libmilter calls it on a thread for each SMTP session.
"""

import logging
import os
import re
import signal
import threading
from collections.abc import Callable, Container
from datetime import UTC, datetime

import Milter

from x400milter.base.errors import Error
from x400milter.base.limits import MEMORY_SLOT_THRESHOLD
from x400milter.config.load import load
from x400milter.config.root import Config
from x400milter.config.values import Endpoint, UnixSocket
from x400milter.engine.domains import is_gateway_address, is_postmaster
from x400milter.engine.lmtp.client import Address, LmtpClient, Reply
from x400milter.engine.lmtp.sockets import SOCKET_UMASK, address_of
from x400milter.mail.dates import format_date
from x400milter.mail.esmtp import MAIL_KEYWORDS, RCPT_KEYWORDS
from x400milter.runtime import logs, watchdog
from x400milter.runtime.budget import MILTER_DIVERTING, MemoryBudget, Slot

log = logging.getLogger(__name__)

_ONE_WRITE = 64 * 1024  # fits a socket's buffer
_LEAST_PIECE = 1024  # smaller ones are joined, or a header of short fields would take ten times its size
_OUR_MAILERS = ("x400", "x400pipe")  # as in postfix/master.cf and sendmail/mailer/x400.m4
_ENGINE_DOWN = Reply(b"451 4.4.1 the X.400 gateway is not answering")
# Sendmail shows these to a milter, and removes them only on delivery.
_PRIVATE_FIELDS = frozenset({"bcc", "resent-bcc", "return-path"})
_NOT_IN_A_NAME = re.compile(r"[^A-Za-z0-9._:\[\]-]")
# What Postfix makes up for mail from its sendmail command (MILTER_README). No real client has port 0.
_NO_SMTP_CLIENT = ("127.0.0.1", 0)
_LINE_END = re.compile(rb"\r?\n")

CONTINUE: int = Milter.CONTINUE
ACCEPT: int = Milter.ACCEPT
REJECT: int = Milter.REJECT
TEMPFAIL: int = Milter.TEMPFAIL


class _Engine:
    """Connections to the LMTP server, shared among the threads."""

    def __init__(self, address: Address) -> None:
        self._address = address
        self._idle: list[LmtpClient] = []
        self.budget = MemoryBudget(MILTER_DIVERTING)

    def is_at(self, next_hop: str) -> bool:
        """`next_hop` is as in a Postfix table, where a path may be relative to the chroot."""
        if isinstance(self._address, str):
            return self._address.endswith("/" + next_hop.removeprefix("unix:").lstrip("/"))
        return re.sub(r"^inet:|[][]", "", next_hop) == "{}:{}".format(*self._address)

    def ask(self, question: Callable[[LmtpClient], list[Reply]]) -> list[Reply] | None:
        try:
            try:
                return self._ask(self._idle.pop(), question)
            except IndexError, ConnectionError:  # there was none, or its worker has hung up since
                return self._ask(LmtpClient(self._address), question)
        except OSError as error:
            log.warning("the milter cannot reach the LMTP server: %s", error)
            return None

    def _ask(self, client: LmtpClient, question: Callable[[LmtpClient], list[Reply]]) -> list[Reply]:
        try:
            replies = question(client)
        except OSError:
            client.close()
            raise
        self._idle.append(client)
        return replies


def _argument(path: bytes, parameters: tuple[bytes, ...], keywords: Container[str]) -> bytes:
    """What follows MAIL FROM: or RCPT TO:. Sendmail passes the path as the client typed it."""
    known = [one for one in parameters if one.partition(b"=")[0].upper().decode("latin-1") in keywords]
    return b" ".join([b"<%b>" % _address(path), *known])


def _address(path: bytes) -> bytes:
    return path.strip().removeprefix(b"<").removesuffix(b">")


def _plain(address: str) -> str:
    """Without what the MTAs change in any address: case, quoting, and in Sendmail a bare space."""
    return re.sub(r'["\\. ]', "", address.lower())


def _name(text: str | None) -> str:
    return _NOT_IN_A_NAME.sub("_", text or "unknown")[:255]


@Milter.header_leading_space
class _Session(Milter.Base):  # type: ignore[misc]
    def __init__(self, config: Config, engine: _Engine) -> None:
        self._config = config
        self._engine = engine
        self._client = "unknown"
        self._helo = "unknown"
        self._by_smtp = True
        self._slot: Slot | None = None
        self._forget()

    def _forget(self) -> None:
        self._sender = b"<>"
        self._diverting = False
        self._ours: dict[bytes, bytes] = {}  # RCPT's whole argument, by the MTA's spelling of the path
        self._has_others = False
        self._header: list[bytes] = []
        self._body: list[bytes] = []
        self._size = 0
        if self._slot:
            self._slot.release()
            self._slot = None

    @Milter.noreply  # type: ignore[untyped-decorator]
    def connect(self, hostname: str, family: int, address: tuple[str, int] | str | None) -> int:
        self._client = _name(hostname)
        self._by_smtp = address != _NO_SMTP_CLIENT
        if isinstance(address, tuple):
            self._client += f" [{'IPv6:' if ':' in address[0] else ''}{_name(address[0])}]"
        return CONTINUE

    @Milter.noreply  # type: ignore[untyped-decorator]
    def hello(self, name: str) -> int:
        self._helo = _name(name)
        return CONTINUE

    @Milter.noreply  # type: ignore[untyped-decorator]
    @Milter.decode("bytes")  # type: ignore[untyped-decorator]
    def envfrom(self, path: bytes, *parameters: bytes) -> int:
        self._forget()
        # A sender with no domain has yet to get one from the MTA, so its mail must take the transport.
        if b"@" in path or not _address(path):
            self._sender = _argument(path, parameters, MAIL_KEYWORDS)
            self._diverting = self._config.mail.milter_mode == "divert"
        return CONTINUE

    @Milter.decode("bytes")  # type: ignore[untyped-decorator]
    def envrcpt(self, path: bytes, *parameters: bytes) -> int:
        # Outside SMTP, the refusal of one recipient holds the mail for all. The transport answers for each.
        if not self._by_smtp:
            return CONTINUE
        mailer = self.getsymval("{rcpt_mailer}")
        if mailer == "error":  # the MTA has refused this recipient
            return CONTINUE
        if not self._is_x400(_address(path).decode("utf-8", "replace"), mailer):
            self._has_others = True
            return CONTINUE
        argument = _argument(path, parameters, RCPT_KEYWORDS)
        [reply] = self._engine.ask(lambda lmtp: lmtp.check(self._sender, [argument])) or [_ENGINE_DOWN]
        if not reply.accepted:
            return self._refuse(reply)
        if len(self._ours) >= self._config.limits.recipients:
            self._has_others = True  # the transport brings the rest
        elif self._diverting:
            self._ours.setdefault(path, argument)
        return CONTINUE

    def _is_x400(self, address: str, mailer: str | None) -> bool:
        """The MTA's own routing says so, so that there is no second list of domains to keep in step."""
        if not (
            mailer in _OUR_MAILERS
            or is_gateway_address(address, self._config)
            or (mailer == "lmtp" and self._engine.is_at(self.getsymval("{rcpt_host}") or ""))
        ):
            return False
        # If the MTA has made another address of it, only the transport can bring us that one.
        resolved = self.getsymval("{rcpt_addr}") or address
        return _plain(resolved) == _plain(address) and not is_postmaster(address, self._config)

    def _refuse(self, reply: Reply) -> int:
        self.setreply(reply.code, reply.status, reply.text.replace("%", "%%"))
        return REJECT if reply.permanent else TEMPFAIL

    def data(self) -> int:
        return CONTINUE if self._ours else ACCEPT  # after ACCEPT the MTA does not send us the message

    @Milter.noreply  # type: ignore[untyped-decorator]
    @Milter.decode("bytes")  # type: ignore[untyped-decorator]
    def header(self, name: str, value: bytes) -> int:
        if name.lower() not in _PRIVATE_FIELDS:
            self._keep(self._header, b"%b:%b\r\n" % (name.encode(), _LINE_END.sub(b"\r\n", value)))
        return CONTINUE

    @Milter.noreply  # type: ignore[untyped-decorator]
    def body(self, chunk: bytes) -> int:
        self._keep(self._body, chunk)
        return CONTINUE

    def _keep(self, pieces: list[bytes], piece: bytes) -> None:
        self._size += len(piece)
        if self._ours and self._size > MEMORY_SLOT_THRESHOLD and not self._slot:
            self._slot = self._engine.budget.try_take(self._size)
        if self._size > self._config.limits.message_size or (
            self._size > MEMORY_SLOT_THRESHOLD and not self._slot
        ):
            self._forget()
        elif pieces and len(pieces[-1]) < _LEAST_PIECE:
            pieces[-1] += piece
        elif self._ours:
            pieces.append(piece)

    def eom(self) -> int:
        try:
            return self._divert() if self._ours else ACCEPT
        finally:
            self._forget()

    def _divert(self) -> int:
        content = [b"".join([self._trace(), *self._header, b"\r\n"]), *self._body]
        recipients = list(self._ours.values())
        if self._size <= _ONE_WRITE:
            replies = self._engine.ask(
                lambda lmtp: lmtp.send_whole(self._sender, recipients, b"".join(content))
            )
        else:
            replies = self._engine.ask(lambda lmtp: lmtp.send(self._sender, recipients, content))
        if not replies:
            return ACCEPT
        if not self._has_others and all(reply.permanent for reply in replies):
            return self._refuse(replies[0])
        # SMTP has one reply for all recipients here. The MTA's transport defers or bounces those that stay.
        for path, reply in zip(self._ours, replies, strict=True):
            if reply.accepted:
                self.delrcpt(path.decode())
        return ACCEPT

    def _trace(self) -> bytes:
        """The MTA shows no milter its own Received field (RFC 5321 4.4)."""
        host = _name(self.getsymval("j") or self._config.gateway.domain)
        queue_id = _name(self.getsymval("i") or os.urandom(8).hex())
        return (
            f"Received: from {self._helo} ({self._client})\r\n"
            f"\tby {host} (x400milter) with ESMTP id {queue_id};\r\n"
            f"\t{format_date(datetime.now(UTC))}\r\n"
        ).encode()

    def abort(self) -> int:
        self._forget()
        return CONTINUE

    def close(self) -> int:
        return self.abort()


def _libmilter_address(endpoint: Endpoint) -> str:
    if isinstance(endpoint, UnixSocket):
        return f"unix:{endpoint.path}"
    return f"{'inet6' if ':' in endpoint.host else 'inet'}:{endpoint.port}@{endpoint.host}"


def run_milter(config: Config, endpoint: Endpoint, lmtp: Endpoint, reload: signal.Signals) -> None:
    """`reload` must be blocked. It cannot be SIGHUP, on which libmilter stops."""

    def reload_on_signal() -> None:
        nonlocal config
        while signal.sigwait({reload}):
            try:
                config = load(config.path)  # for the sessions that begin from now on
            except Error as error:
                log.error("the milter keeps its old configuration: %s", error)
            else:
                logs.start("engine", config.log)
                log.info("the milter has reloaded %s", config.path)

    threading.Thread(target=reload_on_signal, daemon=True).start()
    threading.Thread(target=watchdog.feed_from_thread, daemon=True).start()
    engine = _Engine(address_of(lmtp))
    Milter.factory = lambda: _Session(config, engine)
    # After a fault of ours the recipient stays with the MTA, whose transport brings it again.
    Milter.set_exception_policy(CONTINUE)
    os.umask(SOCKET_UMASK)
    Milter.runmilter("x400milter", _libmilter_address(endpoint))
