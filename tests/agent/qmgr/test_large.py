"""Contents that are large enough to lie in a spool."""

import os
from random import Random

import pytest

from tests.support.agent import message, next_lease, queued, send_next
from x400milter.agent.queue.model import MAIL
from x400milter.base.errors import Unavailable
from x400milter.base.failure import Failure
from x400milter.base.limits import MEGABYTE
from x400milter.link.messages import Outcome
from x400milter.runtime.spool import spooled
from x400milter.x400.p1.apdu import encode_apdu
from x400milter.x400.p1.envelope import MessageFlags

pytestmark = pytest.mark.both_stores
CONTENT = Random(1).randbytes(2 * MEGABYTE + 5)


async def test_a_spooled_message_is_relayed_and_is_a_repeat_of_its_bytes(qmgr):
    apdu = encode_apdu(message("cat@c", content=CONTENT))
    assert await qmgr.accept(spooled([apdu], qmgr.config), "b") == await qmgr.accept(apdu, "b")
    assert bytes((await send_next(qmgr, "c")).content) == CONTENT
    assert not queued(qmgr)


async def test_an_outcome_is_recorded_without_reading_again_and_its_report_returns_the_content(qmgr):
    await qmgr.accept(encode_apdu(message("ann@a", content=CONTENT, flags=MessageFlags.RETURN_CONTENT)), "b")
    await qmgr.content(lease := await next_lease(qmgr, MAIL))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(qmgr.store, "content", None)
        await qmgr.settle(lease, {0: Outcome(Failure("5.1.1", "unknown"))})
    assert bytes((await send_next(qmgr, "b")).returned_content) == CONTENT


async def test_a_message_whose_spool_is_damaged_stays_with_its_sender(qmgr):
    real = os.pwrite
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "pwrite", lambda file, data, at: real(file, bytes(data[:-1]) + b"?", at))
        damaged = spooled([encode_apdu(message("cat@c", content=CONTENT))], qmgr.config)
    with pytest.raises(Unavailable, match="check the disk"):
        await qmgr.accept(damaged, "b")
    assert not queued(qmgr)
