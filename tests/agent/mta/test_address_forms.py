"""Wrapped, universal and misspelt addresses in the agent."""

import pytest
from msgspec.structs import replace

from tests.support.addresses import bmp, extension, universal_dda
from tests.support.agent import core, message, name, queued, send_next
from tests.support.gateway import prefix
from x400milter.agent.admin.address_match import address_matcher
from x400milter.agent.mta.router import Router
from x400milter.base.failure import Failure
from x400milter.x400.charset.printable import encode_ascii
from x400milter.x400.p1.apdu import encode_apdu


def printable_wrapper(inner):
    return "/DD.X400-88=" + encode_ascii(inner).replace("/", "$/").replace("=", "$=")


def teletex_wrapper(inner):
    return "/DD.*X400-88=*" + printable_wrapper(inner).partition("=")[2]


def universal_wrapper(inner):
    return extension(28, universal_dda("X400-88", encode_ascii(inner)))


wrappers = pytest.mark.parametrize("wrapper", [printable_wrapper, teletex_wrapper, universal_wrapper])


async def passed_on(gateway, apdu, origin, hop):
    async with core(gateway) as qmgr:
        await qmgr.accept(encode_apdu(apdu), origin)
        return await send_next(qmgr, hop)


async def refusal(gateway, apdu, origin):
    return (await passed_on(gateway, apdu, origin, origin)).recipients[0].supplementary_information


@wrappers
async def test_a_peer_of_1988_gets_the_inner_addresses(gateway, wrapper):
    sender, recipient = f"/CN=Pat{prefix('b')}", f"/S=*M{{200}}uller{prefix('c')}"
    sent = message(wrapper(recipient) + prefix("a"), sender=wrapper(sender) + prefix("b"))
    got = await passed_on(gateway, sent, "b", "c")
    assert (got.originator, got.recipients[0].name) == (name(sender), name(recipient))


async def test_a_peer_of_1984_sees_no_outer_address_that_was_not_checked(gateway):
    gateway.settings["peer"]["b"]["originators"] = [prefix("b")]
    gateway.settings["peer"]["c"]["mode"] = "1984"
    inner = f"/S=*M{{200}}uller{prefix('c')}"
    sender = printable_wrapper(f"/CN=Pat{prefix('b')}") + f"/S=boss{prefix('a')}"
    got = await passed_on(gateway, message(printable_wrapper(inner) + prefix("d"), sender=sender), "b", "c")
    assert got.originator == name(f"/DD.Common=Pat{prefix('b')}")
    assert got.recipients[0].name == name(printable_wrapper(inner) + prefix("c"))


async def test_a_report_is_unwrapped_too(gateway):
    sender, recipient = f"/CN=Pat{prefix('b')}", f"/CN=Desk{prefix('e')}"
    sent = message(printable_wrapper(recipient) + prefix("a"), sender=printable_wrapper(sender) + prefix("b"))
    report = await passed_on(gateway, sent, "b", "b")
    assert (report.destination, report.recipients[0].name) == (name(sender), name(recipient))


@wrappers
async def test_a_wrapper_is_no_way_round_relay_rights(gateway, wrapper):
    sent = message(wrapper(f"/S=dan{prefix('d')}") + prefix("a"), sender="cat@c")
    assert "may not reach the peer d" in await refusal(gateway, sent, "c")


@wrappers
async def test_a_wrapper_is_no_way_round_originators(gateway, wrapper):
    gateway.settings["peer"]["c"]["originators"] = [prefix("c")]
    sent = message("ann@a", sender=wrapper(f"/S=dan{prefix('d')}") + prefix("c"))
    assert "may not send mail from" in await refusal(gateway, sent, "c")


async def test_a_universal_attribute_leads_no_mail_to_the_internet(gateway):
    sent = message(extension(28, universal_dda("RFC-822", "eve@other.example")) + prefix("a"), sender="cat@c")
    assert "relaying denied" in await refusal(gateway, sent, "c")


@pytest.mark.parametrize(
    ("levels", "allowed"),
    [("/U-OU1=x/U-O=acme", True), ("/OU=x/U-O=bank", False), ("/U-OU1=x/U-O=acme/O=bank", False)],
)
async def test_originators_go_by_universal_attributes(gateway, levels, allowed):
    gateway.settings["peer"]["b"]["originators"] = [f"/OU=x/O=acme{prefix('b')}", f"/OU=x{prefix('b')}"]
    async with core(gateway) as qmgr:
        await qmgr.accept(encode_apdu(message("cat@c", sender=f"/S=x{levels}{prefix('b')}")), "b")
        assert await qmgr.has_work("c") == allowed


async def test_universal_names_and_dd_common_are_relayed_as_they_came(gateway):
    names = [extension(24, bmp("Desk")), extension(24, bmp("Help")), "/DD.Common=Desk", "/CN=Desk"]
    sent = message(*(one + prefix("c") for one in names))
    async with core(gateway) as qmgr:
        for recipient in sent.recipients:  # none is taken for a repeat of another
            await qmgr.accept(encode_apdu(replace(sent, recipients=(recipient,))), "b")
        assert len(queued(qmgr)) == len(names)
        got = [(await send_next(qmgr, "c")).recipients[0].name for _ in names]
    assert got == [recipient.name for recipient in sent.recipients]


@pytest.mark.parametrize(
    ("local_part", "cause"),
    [
        ("C=GB;A=Net;O=Acme;S=edi_in", "S cannot hold '_'"),
        ("C=GB, A=Net, O=Acme, S=edi_in", "S cannot hold '_'"),
        ("C=GBR;A=Net;S=x", "C is two letters or three digits"),
        (f"/S={'x' * 41}/ADMD=Net/C=GB/", "S has 41 characters"),
        ("O=Acme;S=x", "it needs C, ADMD"),
        ("C=GB;A=Net;Z=x", "'Z' is not an attribute"),
        ("C=GB;  A=Net;S=x", "two in a row"),
    ],
)
def test_a_misspelt_address_at_the_gateway_is_refused_with_its_cause(gateway, local_part, cause):
    answer = Router(gateway.config()).resolve(f'"{local_part}"@gw-a.example')
    assert isinstance(answer, Failure) and answer.status == "5.1.3"
    assert local_part in answer.text and cause in answer.text


def test_an_operator_finds_an_address_by_its_plain_form(gateway):
    matcher = address_matcher("<X400:C=GB, P=c, CN=Desk>", Router(gateway.config()).mapper)
    for form in ("/DD.Common=desk", extension(24, bmp("Desk"))):
        assert matcher.match(form + prefix("c")) and not matcher.match(form + prefix("d"))
