"""No recipient waits because of the others."""

import pytest

from tests.engine.smtp.test_relay import mail_to, send, statuses
from tests.support.smtp_sink import SmtpSink

pytestmark = pytest.mark.parametrize("extensions", [(), ("PIPELINING",)])


class StrictSink(SmtpSink):
    """Refuses `busy`, hangs up after 20 errors, and takes `room` recipients in a transaction."""

    last_word, too_many, room = "", "452 4.5.3 too many recipients", 1000
    _errors = _taken = 0

    def reply_to(self, line):
        if line.startswith(("EHLO", "MAIL")):
            self._errors = self._taken = 0
        if self._errors >= 20:
            return self.last_word
        if not line.startswith("RCPT"):
            return None
        if "<busy" in line or self._taken >= self.room:
            self._errors += 1
            return "450 4.2.0 busy" if "<busy" in line else self.too_many
        self._taken += 1
        return None


@pytest.mark.parametrize("last_word", ["", "421 4.7.0 too many errors"])
@pytest.mark.parametrize(("busy", "place"), [(25, 0), (25, 25), (20, 0), (20, 20), (70, 45)])
async def test_a_relay_that_hangs_up_after_too_many_errors_still_gets_the_good_one(
    extensions, last_word, busy, place
):
    addresses = [f"busy{n}@c" for n in range(busy)]
    addresses.insert(place, "good@c")
    with StrictSink(extensions=extensions) as sink:
        sink.last_word = last_word
        outcomes = await send(sink.port, mail_to(*addresses))
    assert statuses(outcomes) == ["4.2.0"] * place + ["ok"] + ["4.2.0"] * (busy - place)
    assert [mail.recipients for mail in sink.received] == [["good@c"]]


@pytest.mark.parametrize("too_many", ["452 4.5.3 no more", "452 no more", "552 Too many recipients"])
@pytest.mark.parametrize("count", [12, 45])
async def test_those_for_whom_there_is_no_room_follow_at_once(extensions, too_many, count):
    addresses = [f"{n}@c" for n in range(count)]
    with StrictSink(extensions=extensions) as sink:
        sink.too_many, sink.room = too_many, 10
        assert statuses(await send(sink.port, mail_to(*addresses))) == ["ok"] * count
    assert [mail.recipients for mail in sink.received] == [addresses[n : n + 10] for n in range(0, count, 10)]


async def test_a_recipient_at_which_the_relay_always_hangs_up_fails_alone(extensions):
    with SmtpSink(extensions=extensions, replies={"<bad@": "421 4.7.0 go away"}) as sink:
        assert statuses(await send(sink.port, mail_to("a@c", "bad@c", "b@c"))) == ["ok", "4.4.1", "ok"]
    assert [mail.recipients for mail in sink.received] == [["a@c", "b@c"]]


async def test_a_relay_that_hangs_up_on_everyone_is_not_called_for_each(extensions):
    with SmtpSink(extensions=extensions, replies={"^RCPT": "421 4.3.2 shutting down"}) as sink:
        assert statuses(await send(sink.port, mail_to(*(f"{n}@c" for n in range(40))))) == ["4.4.1"] * 40
    assert sink.connections == 5


async def test_content_whose_reply_is_lost_is_not_sent_again_at_once(extensions):
    with SmtpSink(extensions=extensions, replies={r"^\.$": "nonsense", "<busy": "450 4.2.0 busy"}) as sink:
        assert statuses(await send(sink.port, mail_to("busy@c", "a@c"))) == ["4.2.0", "4.4.1"]
    assert len(sink.refused) == 1
