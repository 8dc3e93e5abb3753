"""Precedence, labels and content that is not converted, in the agent."""

import pytest

from tests.support.agent import core, message, next_lease, queued, send_next
from tests.support.military import P772, label, qualifier
from x400milter.base.errors import Refused
from x400milter.x400.common import Criticality, Priority
from x400milter.x400.p1.apdu import encode_apdu
from x400milter.x400.p1.security_label import label_extensions


async def test_the_queue_has_six_levels(qmgr):
    for priority in (Priority.NON_URGENT, Priority.NORMAL, Priority.URGENT):
        for high in (0, 1):
            extensions = (qualifier(high, Criticality.TRANSFER),)
            sent = message("cat@c", priority=priority, extensions=extensions, content_type=P772)
            await qmgr.accept(encode_apdu(sent), "b")
    assert [(await next_lease(qmgr, "c")).transfer.urgency for _ in range(6)] == [0, 2, 4, 6, 8, 10]


@pytest.mark.parametrize("carried", [True, False])
async def test_a_label_critical_for_transfer_needs_the_setting(gateway, carried):
    gateway.settings["gateway"]["security_labels"] = carried
    critical = label(Criticality.TRANSFER)
    async with core(gateway) as qmgr:
        await qmgr.accept(encode_apdu(message("cat@c", extensions=(critical,))), "b")
        passed_on_or_reported = await send_next(qmgr, "c" if carried else "b")
        assert label_extensions(passed_on_or_reported.extensions) == (critical,)
        assert queued(qmgr) == []


async def test_no_label_is_dropped_for_a_peer_of_1984(gateway):
    gateway.settings["peer"]["c"]["mode"] = "1984"
    async with core(gateway) as qmgr:
        await qmgr.accept(encode_apdu(message("cat@c", extensions=(label(),))), "b")
        transfer = await next_lease(qmgr, "c")
        with pytest.raises(Refused, match="no place for a security label"):
            await qmgr.content(transfer)
