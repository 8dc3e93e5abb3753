"""Hands mail to the site's MTA over SMTP, on connections that are used again.

No recipient waits because of the others. Those for whom a transaction has no room go in the next one. If
the relay hangs up before the content, as Postfix does after 20 refusals, we call again without the refused.
"""

import asyncio
import re
import ssl
from collections.abc import Sequence

from aiosmtplib import SMTP, SMTPException, SMTPHeloError
from msgspec.structs import replace

from x400milter.base.certificates import why_untrusted
from x400milter.base.errors import ConfigError, Error, Refused
from x400milter.base.failure import try_later
from x400milter.base.limits import Limits
from x400milter.config.mail import MailSection
from x400milter.engine.failures import failure_for
from x400milter.engine.smtp.connection import SmtpConnection, TransactionFull, failure_in
from x400milter.link.messages import Outcome
from x400milter.mail.envelope import Mail, Recipient
from x400milter.mail.priority import with_priority_field
from x400milter.mail.sevenbit import to_7bit
from x400milter.mail.transfer import is_7bit, is_8bit
from x400milter.runtime.offload import offload_conversion

_CONNECT_SECONDS = 60
_IDLE_SECONDS = 2  # an idle connection ties up one of the MTA's processes
_RECIPIENTS_AT_ONCE = 1000  # Postfix's default limit
_MOST_BLAMED = 3  # after so many hang-ups with no refusal before them, it is not the recipients' doing
_BARE_LINE_END = re.compile(rb"\r(?!\n)|\n(?<!\r\n)")


def tls_context(settings: MailSection) -> ssl.SSLContext | None:
    if not settings.relay_starttls:
        return None
    try:
        return ssl.create_default_context(cafile=settings.relay_ca)
    except OSError as error:
        raise ConfigError(f"mail.relay_ca: {settings.relay_ca}: {error.strerror}") from None


def _for_the_wire(content: bytes, eight_bit: bool, limits: Limits) -> bytes:
    """What follows DATA, with the final dot. The body is encoded anew only if SMTP would damage it."""
    if not (is_8bit if eight_bit else is_7bit)(content):
        # One left in a header might, before a dot, be taken for the end of the data.
        content = _BARE_LINE_END.sub(b"\r\n", to_7bit(content, limits))
    start = b"." if content.startswith(b".") else b""
    end = b".\r\n" if content.endswith(b"\r\n") else b"\r\n.\r\n"
    return b"".join((start, content.replace(b"\r\n.", b"\r\n.."), end))


class _HungUp(Exception):
    """The relay ended the connection before any content was sent, so another try repeats nothing."""

    def __init__(self, cause: ConnectionError, position: int | None) -> None:
        self.cause = cause
        self.position = position  # of the recipient that it was asked about


async def _offer(
    connection: SmtpConnection, recipients: dict[int, Recipient], outcomes: dict[int, Outcome]
) -> list[int]:
    """RCPT and DATA. Refusals go into `outcomes`. Returns the positions for which the content may follow."""
    accepted: list[int] = []
    position = None
    try:
        for position, recipient in recipients.items():
            try:
                if failure := await connection.add(recipient):
                    outcomes[position] = Outcome(failure)
                else:
                    accepted.append(position)
            except TransactionFull:
                if not connection.has_sent_ahead:
                    break
        position = None
        if accepted and (failure := await connection.open_data()):
            outcomes.update(dict.fromkeys(accepted, Outcome(failure)))
            return []
    except ConnectionError as error:
        raise _HungUp(error, position) from None
    return accepted


class Relay:
    def __init__(self, settings: MailSection, our_name: str, limits: Limits) -> None:
        self._settings = settings
        self._our_name = our_name
        self._limits = limits
        self._tls = tls_context(settings)
        self._idle: dict[SmtpConnection, asyncio.TimerHandle] = {}

    async def send(self, mail: Mail) -> Sequence[Outcome]:
        """An outcome for each recipient."""
        positions = range(len(mail.envelope.recipients))
        outcomes: dict[int, Outcome] = {}
        careful, blamed = False, 0
        while left := [position for position in positions if position not in outcomes]:
            known = len(outcomes)
            try:
                await self._transact(mail, left[:_RECIPIENTS_AT_ONCE], outcomes, careful)
            except _HungUp as hung_up:
                if careful and len(outcomes) == known:
                    blamed += 1
                    if hung_up.position is not None and blamed <= _MOST_BLAMED:
                        left = [hung_up.position]
                    outcomes.update(dict.fromkeys(left, self._outcome_of(hung_up.cause)))
                careful = True
            except (Error, SMTPException, OSError) as error:
                outcomes = dict.fromkeys(left, self._outcome_of(error)) | outcomes
        return [outcomes[position] for position in positions]

    async def check(self) -> bool:
        """Whether the relay takes a connection."""
        try:
            self._release(await self._connect())
        except SMTPException, OSError:
            return False
        return True

    def close(self) -> None:
        for connection in list(self._idle):
            self._retire(connection)

    def _outcome_of(self, error: Exception) -> Outcome:
        if isinstance(error, Error):
            return Outcome(failure_for(error))
        cause = (
            "it did not answer in time" if isinstance(error, TimeoutError) else why_untrusted(error) or error
        )
        return Outcome(try_later(f"cannot use the relay {self._settings.relay}: {cause}", "4.4.1"))

    async def _transact(
        self, mail: Mail, positions: list[int], outcomes: dict[int, Outcome], careful: bool
    ) -> None:
        """Adds at least one outcome, or raises.

        If `careful`, it takes a new connection and does not pipeline, so that a hang-up has a clear cause.
        """
        recipients = {position: mail.envelope.recipients[position] for position in positions}
        envelope = replace(mail.envelope, recipients=tuple(recipients.values()))
        connection, data = await self._begin(Mail(envelope, mail.content), careful)
        try:
            if accepted := await _offer(connection, recipients, outcomes):
                outcomes.update(dict.fromkeys(accepted, await connection.finish(data)))
        finally:
            self._release(connection)

    async def _begin(self, mail: Mail, careful: bool) -> tuple[SmtpConnection, bytes]:
        """A connection on which MAIL was accepted, and the content in a form that it can carry."""
        if self._idle and not careful:
            connection, timer = self._idle.popitem()
            timer.cancel()
            # The relay may have hung up meanwhile, or have had enough of this connection.
            try:
                return connection, await self._begin_on(connection, mail, careful)
            except Refused as refused:
                if not refused.failure.temporary:
                    raise
            except SMTPException, ConnectionError:
                pass
        connection = await self._connect()
        return connection, await self._begin_on(connection, mail, careful)

    async def _begin_on(self, connection: SmtpConnection, mail: Mail, careful: bool) -> bytes:
        eight_bit = "8BITMIME" in connection.extensions

        def content() -> bytes:
            offered = "MT-PRIORITY" in connection.extensions
            return mail.content if offered else with_priority_field(mail, self._limits)

        try:
            data = await offload_conversion(
                lambda: _for_the_wire(content(), eight_bit, self._limits), len(mail.content)
            )
            response = await connection.begin(mail.envelope, data, may_pipeline=not careful)
            if response.code != 250:
                raise Refused(failure_in(response))
        except BaseException:
            connection.close()
            raise
        return data

    async def _connect(self) -> SmtpConnection:
        settings = self._settings
        smtp = SMTP(
            hostname=settings.relay.host,
            port=settings.relay.port,
            local_hostname=self._our_name,
            start_tls=settings.relay_starttls,
            tls_context=self._tls,
            username=settings.relay_user or None,
            password=settings.relay_password.reveal() or None,
            timeout=None,
        )
        try:
            async with asyncio.timeout(_CONNECT_SECONDS):
                await smtp.connect()
                if smtp.is_ehlo_or_helo_needed:
                    await self._greet(smtp)
        except BaseException:
            smtp.close()
            raise
        return SmtpConnection(smtp)

    @staticmethod
    async def _greet(smtp: SMTP) -> None:
        try:
            await smtp.ehlo()
        except SMTPHeloError as error:
            if error.code < 500:
                raise
            await smtp.helo()  # RFC 5321 3.2

    def _release(self, connection: SmtpConnection) -> None:
        if connection.in_transaction:
            connection.close()
        else:
            self._idle[connection] = asyncio.get_running_loop().call_later(
                _IDLE_SECONDS, self._retire, connection
            )

    def _retire(self, connection: SmtpConnection) -> None:
        self._idle.pop(connection).cancel()
        connection.close()
