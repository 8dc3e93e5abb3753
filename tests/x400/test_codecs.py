"""What we write, as Wireshark reads it; what others wrote; and the limits."""

import subprocess
import sys
import tracemalloc

import pytest
from msgspec.structs import replace

from tests.support import x400_values as v
from tests.support.environment import shared
from tests.support.wireshark import assert_dissected, faults, tree_of
from x400milter.asn1 import ber
from x400milter.base.errors import DecodeError, LimitExceeded, Refused
from x400milter.base.limits import Limits
from x400milter.x400.address.directory_name import to_text
from x400milter.x400.common import Criticality, Extension, MTSIdentifier, Trace
from x400milter.x400.extension import unsupported
from x400milter.x400.p1 import mts_extensions as mts
from x400milter.x400.p1.apdu import decode_apdu, encode_apdu
from x400milter.x400.p1.envelope import Recipient, RecipientFlags
from x400milter.x400.p1.report import Delivery
from x400milter.x400.p2.body import BilaterallyDefined, FileTransfer, GeneralText, IA5Text, MimePart
from x400milter.x400.p2.content import decode_content, encode_content
from x400milter.x400.p2.heading import IPMIdentifier, ORDescriptor
from x400milter.x400.p2.ipm import IPM, ForwardedMessage

CONTENTS = (v.FULL_IPM, IPM(v.HEADING, v.OPAQUE_PARTS), IPM(v.SMALL_IPM.heading, ()), *v.IPNS)
APDUS = (v.MESSAGE, v.PROBE, v.REPORT, v.SMALL_MESSAGE, replace(v.SMALL_MESSAGE, content_type="2.999.3"))


def sample(name):
    return decode_apdu(shared(f"samples/x400/{name}.p1").read_bytes())


@pytest.mark.parametrize("apdu", APDUS)
def test_apdus_come_back(apdu):
    assert decode_apdu(encode_apdu(apdu)) == apdu


@pytest.mark.parametrize("content", CONTENTS)
def test_contents_come_back(content):
    assert decode_content(encode_content(content)) == content


@pytest.mark.parametrize(("kind", "value"), (v.ENVELOPE_EXTENSIONS | v.HEADING_EXTENSIONS).items())
def test_extensions_come_back(kind, value):
    extensions = (v.PRIVATE, kind.make(value))
    assert kind.get(extensions) == value
    assert unsupported(extensions, [kind]) == (v.PRIVATE,)


def test_wireshark_finds_no_fault():
    messages = [replace(v.SMALL_MESSAGE, content=encode_content(content)) for content in CONTENTS]
    assert_dissected([*APDUS, *messages])


def test_wireshark_would_find_one():
    cut = replace(v.SMALL_MESSAGE, content=v.SMALL_MESSAGE.content[:-3])
    assert list(faults([v.SMALL_MESSAGE, cut, v.REPORT])) == [1]


def test_wireshark_reads_the_values_that_we_meant():
    notification = replace(v.SMALL_MESSAGE, content=encode_content(v.IPNS[1]))
    tree = tree_of([v.MESSAGE, v.PROBE, v.REPORT, notification])
    expected = (
        "priority: urgent",
        "1... .... = responsibility: True",
        "...1 .... = content-return-request: True",
        ".1.. .... = dl-operation: True",
        "routing-action: rerouted",
        "content-length: 4096",
        "non-delivery-diagnostic-code: unrecognised-OR-name",
        "redirection-reason: alias",
        "subject: Café for $5, #1",
        "telephone-number: +44 1234",
        "importance: low",
        "fine-resolution: True",
        "descriptive-relationship: Internet MIME Body Part",
        "invoice.pdf",
        "actual-values: 256",
        "discard-reason: ipm-expired",
        "returned-ipm",
    )
    assert [text for text in expected if text not in tree] == []


def test_the_commercial_sample():
    message = sample("nexor-p772")
    assert message.content_type == "1.3.26.0.4406.0.4.1"
    assert message.recipients[0].name.address.common_name == "ethereal"
    assert [hop.mta for hop in mts.INTERNAL_TRACE.get(message.extensions)] == ["percival.smhs.co.uk"]
    ipm = decode_content(message.content)
    assert (ipm.heading.subject, ipm.body) == ("P772 Message", (IA5Text(b"hello\r\n"),))
    assert Extension("1.3.26.0.4406.0.2.0", b"\x02\x01\x03") in ipm.heading.extensions


@pytest.mark.parametrize(("name", "content_type"), [("pp-message-88", 22), ("pp-message-84", 2)])
def test_the_messages_of_pp(name, content_type):
    message = sample(name)
    assert message.content_type == content_type
    assert message.trace[0].arrival.isoformat() == "1998-12-19T12:00:00+01:00"
    ipm = decode_content(message.content)
    assert ipm.heading.originator.free_form_name == "Alice Example"
    assert ipm.body[-1] == IA5Text(b"Line one.\r\nLine two.\r\n")


def test_the_report_of_pp():
    report = sample("pp-delivery-report")
    assert isinstance(report.recipients[0].outcome, Delivery)
    assert report.recipients[0].supplementary_information == "Relayed to 'localhost'"
    assert decode_content(report.returned_content).body == (IA5Text(b"Body text\r\n"),)


def test_we_write_the_bytes_that_pp_accepted():
    data = shared("samples/x400/made-for-pp.p1").read_bytes()
    message = decode_apdu(data)
    assert encode_apdu(replace(message, content=encode_content(decode_content(message.content)))) == data


def test_a_relay_changes_only_what_it_means_to():
    message = decode_apdu(encode_apdu(v.MESSAGE))
    first = replace(message.recipients[0], flags=RecipientFlags.MTA_REPORT)
    hop = Trace(v.DOMAIN, v.NOON, "relay")
    trace = (*mts.INTERNAL_TRACE.get(message.extensions), hop)
    relayed = replace(
        message, recipients=(first,), extensions=mts.INTERNAL_TRACE.put(message.extensions, trace)
    )
    arrived = decode_apdu(encode_apdu(relayed, strict=False))
    assert arrived.content == v.MESSAGE.content
    assert arrived.recipients == (replace(v.MESSAGE.recipients[0], flags=RecipientFlags.MTA_REPORT),)
    assert mts.INTERNAL_TRACE.remove(arrived.extensions) == mts.INTERNAL_TRACE.remove(v.MESSAGE.extensions)
    assert mts.INTERNAL_TRACE.get(arrived.extensions)[-1] == hop


def test_a_malformed_extension_counts_as_unsupported():
    bad = (Extension(mts.LATEST_DELIVERY_TIME.type, b"\x02\x01\x01", Criticality.DELIVERY),)
    assert mts.LATEST_DELIVERY_TIME.get(bad) is None
    assert unsupported(bad, [mts.LATEST_DELIVERY_TIME]) == bad


@pytest.mark.parametrize(
    "change",
    [
        {"identifier": MTSIdentifier(v.DOMAIN, "x" * 33)},
        {"content_identifier": "a@b"},
        {"content_identifier": "x" * 17},
        {"originator": v.name("x" * 41)},
        {"originator": v.name("Müller")},
        {"originator": v.name("x", units=tuple("abcde"))},
        {"originator": v.name("x", common_name="x" * 65)},
        {"recipients": (Recipient(v.BOB, 0),)},
        {"trace": v.TRACE * 257},
    ],
)
def test_an_envelope_past_its_bounds_is_only_relayed(change):
    message = replace(v.SMALL_MESSAGE, **change)
    assert decode_apdu(encode_apdu(message, strict=False)) == message
    with pytest.raises(Refused, match=r"5\.6\.0"):
        encode_apdu(message)


@pytest.mark.parametrize(
    "change",
    [
        {"subject": "é" * 65},
        {"this_ipm": IPMIdentifier("x" * 65)},
        {"originator": ORDescriptor(v.name("x", organization="o" * 300))},
        {"originator": ORDescriptor(None, "x" * 65)},
    ],
)
def test_a_heading_past_its_bounds_is_read_but_not_written(change):
    ipm = IPM(replace(v.SMALL_IPM.heading, **change), v.SMALL_IPM.body)
    assert decode_content(encode_content(ipm, strict=False)) == ipm
    with pytest.raises(Refused):
        encode_content(ipm)


def test_text_outside_its_repertoire_is_not_written():
    with pytest.raises(Refused, match=r"T\.61"):
        encode_content(IPM(replace(v.HEADING, subject="发票"), ()))
    with pytest.raises(Refused, match="8-bit"):
        encode_content(IPM(v.HEADING, (IA5Text(b"\xe9"),)))


def forwarded(times):
    ipm = v.SMALL_IPM
    for _ in range(times):
        ipm = IPM(ipm.heading, (ForwardedMessage(ipm),))
    return ipm


@pytest.mark.parametrize(
    ("decode", "data", "limit"),
    [
        (decode_apdu, encode_apdu(v.MESSAGE), {"message_size": 1024}),
        (decode_content, v.MESSAGE.content, {"message_size": 1024}),
        (decode_apdu, encode_apdu(v.MESSAGE), {"recipients": 1}),
        (decode_apdu, encode_apdu(v.REPORT), {"recipients": 2}),
        (decode_content, encode_content(forwarded(3)), {"parts": 3}),
        (decode_content, encode_content(forwarded(3)), {"mime_depth": 2}),
        (
            decode_content,
            encode_content(IPM(replace(v.HEADING, related=(v.THIS_IPM,) * 50), ())),
            {"header_size": 1024, "recipients": 1},
        ),
    ],
    ids=lambda value: next(iter(value)) if isinstance(value, dict) else "",
)
def test_a_refusal_names_the_limit(decode, data, limit):
    with pytest.raises(LimitExceeded, match=f"limits.{next(iter(limit))}"):
        decode(data, Limits(**limit))


def test_forwarding_up_to_the_limit_is_read():
    assert decode_content(encode_content(forwarded(64)), Limits(mime_depth=64)) == forwarded(64)


@pytest.mark.parametrize("data", [b"", b"From: a@b\r\n", b"\xa0\x00", b"\xa1\x02\x31\x00", b"\xa2\x00"])
@pytest.mark.parametrize("decode", [decode_apdu, decode_content])
def test_other_data_is_refused(decode, data):
    with pytest.raises(DecodeError):
        decode(data)


def peak(function, *arguments):
    tracemalloc.start()
    try:
        return function(*arguments), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "make",
    [
        IA5Text,
        BilaterallyDefined,
        lambda data: FileTransfer(data=data),
        lambda data: GeneralText((6,), data),
        lambda data: MimePart("a/b", (), (), data),
    ],
)
def test_large_data_is_copied_at_most_once_a_step(make):
    size = 8_000_000
    ipm = IPM(v.HEADING, (ForwardedMessage(IPM(v.HEADING, (make(b"x" * size),))),))
    decode_content(decode_apdu(encode_apdu(v.MESSAGE)).content)  # compiles the modules
    content, writing_content = peak(encode_content, ipm)
    data, writing_apdu = peak(encode_apdu, replace(v.SMALL_MESSAGE, content=content))
    message, reading_apdu = peak(decode_apdu, data)
    back, reading_content = peak(decode_content, message.content)
    assert back == ipm
    assert max(writing_content, writing_apdu, reading_content) < 1.1 * size
    assert reading_apdu < 0.1 * size


def test_importing_the_codecs_leaves_asn1tools_alone():
    modules = "x400milter.x400.p1.apdu, x400milter.x400.p2.content, x400milter.x400.p1.downgrade"
    subprocess.run(
        [sys.executable, "-c", f"import sys, {modules}; assert 'asn1tools' not in sys.modules"], check=True
    )


def test_directory_names_as_text():
    name = v.directory_name(
        ("2.5.4.6", b"\x13\x02DE"),
        ("2.5.4.10", ber.tlv(20, b"M\xc8uller, Sohn")),
        ("1.2.3", b"\x02\x01\x05"),
        ("2.5.4.3", ber.tlv(30, "李".encode("utf-16-be"))),
    )
    assert to_text(name) == r"CN=李, 1.2.3=#020105, O=Müller\, Sohn, C=DE"
    assert to_text(b"\x05\x00") == "#0500"
