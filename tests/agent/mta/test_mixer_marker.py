"""MIXER's encoded information type in mail that is only relayed."""

import pytest
from msgspec.structs import replace

from tests.support.agent import core, message, send_next
from x400milter.x400.common import BuiltInType, EncodedTypes
from x400milter.x400.oids import EIT_MIXER
from x400milter.x400.p1.apdu import encode_apdu


@pytest.mark.parametrize(
    ("profile", "left"), [({}, (EIT_MIXER,)), ({"mixer_marker": False}, ()), ({"standard": "rfc1327"}, ())]
)
async def test_a_peer_gets_the_marker_only_if_it_knows_it(gateway, profile, left):
    gateway.settings["peer"]["c"]["profile"] = profile
    marked = EncodedTypes(BuiltInType.IA5_TEXT, (EIT_MIXER,))
    sent = message("cat@c")
    sent = replace(sent, original_types=marked, trace=(replace(sent.trace[0], converted_types=marked),))
    async with core(gateway) as qmgr:
        await qmgr.accept(encode_apdu(sent), "b")
        got = await send_next(qmgr, "c")
    assert got.original_types == got.trace[0].converted_types == replace(marked, extended=left)
    assert got.content == sent.content
