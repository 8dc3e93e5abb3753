"""Work grows linearly. It is counted in function calls, which a busy machine does not change."""

import cProfile
import gc
import tracemalloc

import pytest

from benchmarks import scaling
from fuzz.targets.reports import OURS
from tests.support.reports import apdus_for
from x400milter.asn1 import ber
from x400milter.base.limits import Limits


def calls(work, *arguments):
    with cProfile.Profile() as profile:
        result = work(*arguments)
    return result, sum(entry.callcount for entry in profile.getstats())


@pytest.mark.parametrize(("make", "usual"), [dimension[1:3] for dimension in scaling.DIMENSIONS])
def test_ten_times_as_much_takes_at_most_ten_times_the_work_and_memory(make, usual):
    scaling.costs(calls, make(usual))  # compiles the ASN.1
    for measure in (calls, scaling.peak_bytes):
        small, large = (scaling.costs(measure, make(amount)) for amount in (3 * usual, 30 * usual))
        assert all(large[way] < 11 * small[way] for way in small), (measure, small, large)


def test_an_indefinite_end_is_sought_once_however_deep_it_lies():
    def descend(depth):
        element = ber.parse(b"\x30\x80" * depth + b"\x05\x00" * 5000 + bytes(2 * depth))
        while element.constructed:
            element = next(ber.children(element))

    assert calls(descend, 150)[1] < 2 * calls(descend, 1)[1]


def test_as_many_ber_values_as_the_limit_are_read():
    data = b"\x30\x80" + b"\x30\x80\0\0" * 999 + b"\0\0"
    assert len(list(ber.children(ber.parse(data, Limits(ber_values=1000))))) == 999


@pytest.mark.parametrize(
    ("header", "unit"),
    [
        (b"Content-Type: text/plain; charset=utf-8\r\n", "öж".encode()),
        (b"Content-Type: a/b\r\nContent-Transfer-Encoding: base64\r\n", b"AA==\r\n"),
        (b"Content-Type: a/b\r\nContent-Transfer-Encoding: x-uuencode\r\n\r\nbegin 644 a", b"!80\r\n"),
    ],
)
def test_a_body_of_tiny_pieces_takes_no_object_for_each(header, unit):
    mail = scaling.as_mail(b"MIME-Version: 1.0\r\n%b\r\n%b" % (header, unit * 10_000))
    scaling.inward(mail)
    assert scaling.peak_bytes(scaling.inward, mail)[1] < 10 * len(mail.content)


def test_a_converted_message_is_freed_without_the_garbage_collector():
    mail = scaling.with_attachment(1_000_000)
    scaling.outward(scaling.inward(mail))
    gc.disable()
    tracemalloc.start()
    try:
        scaling.outward(scaling.inward(mail))
        assert tracemalloc.get_traced_memory()[0] < 100_000
    finally:
        tracemalloc.stop()
        gc.enable()


@pytest.mark.parametrize(("recipients", "copies"), [(10, 10), (11, 1)])
def test_a_dsn_is_not_copied_for_each_of_many_recipients(recipients, copies):
    assert len(apdus_for(OURS[0], to=[f"Doe{number}@Widget.COM" for number in range(recipients)])) == copies
