from datetime import datetime, timedelta, timezone

import pytest
from msgspec.structs import replace

from tests.support.mixer import (
    CONTEXT,
    NOW,
    X88,
    content,
    delivered,
    header_of,
    message,
    name,
    sent,
    values,
)
from x400milter.base.errors import Refused
from x400milter.base.failure import Diagnostic
from x400milter.base.profile import Profile
from x400milter.mixer import notation
from x400milter.mixer.envelope.trace_text import format_x400_received, parse_x400_received
from x400milter.mixer.to_x400 import to_x400
from x400milter.x400.common import BuiltInType, EncodedTypes, GlobalDomain, MTSIdentifier, OtherActions, Trace
from x400milter.x400.oids import EIT_MIXER
from x400milter.x400.p1.mts_extensions import INTERNAL_TRACE
from x400milter.x400.p2.heading import IPMIdentifier, ORDescriptor, RecipientSpecifier
from x400milter.x400.times import UNKNOWN_TIME

OURS = GlobalDomain("GB", " ", "Example")
BST = timezone(timedelta(hours=1))


def test_received_fields_become_trace_oldest_first():
    found = sent(
        "Received: from a (by no means (this)) by mx.x88.example; 29 Mar 89 10:00 +0100\n"
        "Via: UK.AC.Nott.CS; 28 Mar 89 17:00 BST\n"
        "Received: from computer-science.nottingham.ac.uk by\n vs6.Cs.Ucl.AC.UK via Janet with NIFTP"
        " id aa03794;\n 28 Mar 89 16:38 GMT\n"  # RFC 2156 5.1.6
        "Date: 28 Mar 89 16:00 -0500"
    )
    internal = INTERNAL_TRACE.get(found.extensions)
    assert [hop.mta for hop in internal] == [
        "smtp.example",
        "vs6.Cs.Ucl.AC.UK",
        "Via: UK.AC.Nott.CS; 28 Mar 89 17",
        "mx.x88.example",
        "gw",
    ]
    assert [hop.domain for hop in found.trace] == [OURS, X88, OURS]
    assert found.trace[0].arrival.isoformat() == "1989-03-28T16:00:00-05:00"
    assert (found.trace[-1].arrival, found.trace[-1].converted_types.extended) == (NOW, (EIT_MIXER,))
    assert len(header_of(found).all("X400-Received")) == 5


def test_the_examples_of_5_3_7():
    gold = GlobalDomain("GB", "Gold 400", "UK.AC")
    arrival = datetime(1989, 6, 20, 19, 25, 11, tzinfo=BST)
    simple = "by /PRMD=UK.AC/ADMD=Gold 400/C=GB/ ; Relayed ; Tue, 20 Jun 89 19:25:11 +0100"
    assert parse_x400_received(simple) == Trace(gold, arrival)
    hop = parse_x400_received(
        'by mta "UK.AC.UCL.CS" in /PRMD=UK.AC/ADMD=Gold 400/C=GB/ ; deferred until Tue, 20 Jun 89 14:24:22 '
        "+0100 ; converted (undefined, g3fax) ; attempted MD /ADMD=Foo/C=GB/ ; Relayed, Expanded,"
        " Redirected ; Tue, 20 Jun 89 19:25:11 +0100"
    )
    assert hop == Trace(
        gold,
        arrival,
        "UK.AC.UCL.CS",
        attempted_domain=GlobalDomain("GB", "Foo"),
        deferred=datetime(1989, 6, 20, 14, 24, 22, tzinfo=BST),
        converted_types=EncodedTypes(BuiltInType.UNDEFINED | BuiltInType.G3_FACSIMILE),
        other_actions=OtherActions.REDIRECTED | OtherActions.DL_OPERATION,
    )
    for each in (hop, replace(hop, rerouted=True, attempted_domain=None, attempted_mta='a "b";')):
        assert parse_x400_received(format_x400_received(each)) == each


def test_the_example_message_of_5_3_4_2():
    hmg, ac = GlobalDomain("GB", "GOLD 400", "HMG"), GlobalDomain("gb", " ", "uk.ac")
    relay = Trace(ac, datetime(1991, 5, 30, 18, 23, 26, tzinfo=BST))
    stephen = "Stephen.Harrison@gosip-uk.hmg.gold-400.gb"
    ipm = content(
        this_ipm=IPMIdentifier("PC1000-910530172027-57D8"),
        authorizing_users=(ORDescriptor(name(stephen), telephone="+44 71 217 3487"),),
        originator=ORDescriptor(name(stephen)),
        primary_recipients=(RecipientSpecifier(ORDescriptor(name("S.Kille@cs.ucl.ac.uk"), "Steve Kille")),),
        subject="Email Problems",
    )
    header = header_of(
        message(
            ipm,
            identifier=MTSIdentifier(hmg, "PC1000-910530172027-57D8"),
            originator=name(stephen),
            trace=(Trace(hmg, datetime(1991, 5, 30, 18, 20, 27, tzinfo=BST)), relay),
            extensions=(INTERNAL_TRACE.make((replace(relay, mta="mhs-relay.ac.uk"),)),),
            content_type=2,
            content_identifier="Email Problems",
        )
    )
    assert [f"{field.name}: {field.value}" for field in header] == [
        "Received: from gw.example by gw.example (MIXER Conversion following RFC 2156); "
        "Mon, 6 May 2024 07:08:09 +0000",
        'X400-Received: by mta "mhs-relay.ac.uk" in /PRMD=uk.ac/ADMD= /C=gb/; Relayed; '
        "Thu, 30 May 1991 18:23:26 +0100",
        "X400-Received: by /PRMD=HMG/ADMD=GOLD 400/C=GB/; Relayed; Thu, 30 May 1991 18:20:27 +0100",
        "Date: Thu, 30 May 1991 18:20:27 +0100",
        "X400-MTS-Identifier: [/PRMD=HMG/ADMD=GOLD 400/C=GB/;PC1000-910530172027-57D8]",
        f"X400-Originator: {stephen}",
        "X400-Recipients: bob@smtp.example",
        "X400-Content-Type: P2-1984 (2)",
        "X400-Content-Identifier: Email Problems",
        f"From: {stephen} (Tel +44 71 217 3487)",
        f"Sender: {stephen}",
        "To: Steve Kille <S.Kille@cs.ucl.ac.uk>",
        "Message-ID: <PC1000-910530172027-57D8*@MHS>",
        "Subject: Email Problems",
    ]


def test_internal_trace_joins_the_visit_that_it_belongs_to():
    first, away, second = (Trace(d, NOW + timedelta(minutes=n)) for n, d in enumerate((X88, OURS, X88)))
    internal = (replace(second, mta="a"), Trace(X88, NOW + timedelta(hours=1), "b"))
    header = header_of(message(trace=(first, away, second), extensions=(INTERNAL_TRACE.make(internal),)))
    assert [parse_x400_received(value) for value in values(header, "X400-Received")][::-1] == [
        first,
        away,
        *internal,
    ]


def test_the_date_is_the_first_time_that_can_be_read():
    header = header_of(message(trace=(Trace(X88, UNKNOWN_TIME), Trace(OURS, NOW))))
    assert header.value("Date") == "Mon, 6 May 2024 07:08:09 +0000"


def test_x400_trace_survives_a_trip_through_mail():
    original = message(trace=(Trace(X88, NOW - timedelta(hours=1)),))
    (again,) = to_x400(delivered(original), CONTEXT, Profile(), NOW).apdus
    assert again.apdu.trace[0] == original.trace[0]


@pytest.mark.parametrize("standard", ["1988", "1984"])
def test_the_sixth_conversion_is_a_loop(standard):
    profile = Profile(standard=standard)
    mail = delivered(message())
    for _ in range(5):
        mail = delivered(to_x400(mail, CONTEXT, profile, NOW).apdus[0].apdu)
    with pytest.raises(Refused) as caught:
        to_x400(mail, CONTEXT, profile, NOW)
    assert (caught.value.failure.status, caught.value.failure.diagnostic) == (
        "5.4.6",
        Diagnostic.LOOP_DETECTED,
    )


def test_a_loop_is_found_on_the_way_to_mail_too():
    hop = Trace(X88, NOW, converted_types=EncodedTypes(extended=(EIT_MIXER,)))
    with pytest.raises(Refused, match="loop"):
        delivered(message(trace=(hop,) * 6))


@pytest.mark.parametrize(
    "text", ["joint-iso-ccitt(2) mhs (6) ipms (1) ep (11) ia5-text (0)", "(2) (6) (1)(11)(0)"]
)
def test_the_object_identifiers_of_3_3_7(text):
    assert notation.parse_oid(text) == "2.6.1.11.0"
