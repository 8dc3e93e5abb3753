from pathlib import Path

import pytest

from x400milter.config.p1 import P1Peer, P1Section, Source
from x400milter.config.values import Secret


@pytest.mark.parametrize(
    ("section", "keys"),
    [
        (P1Section(), []),
        (P1Peer(), []),
        (P1Section(tls_certificate=Path("a.pem")), ["tls_ca"]),
        (P1Section(tls_ca=Path("ca.pem")), ["tls_certificate"]),
        (P1Peer(mta_name="m" * 33, our_password=Secret("p" * 63)), ["mta_name", "our_password"]),
        (P1Peer(poll=60), ["poll"]),
        (P1Peer(tls=True), ["tls_name"]),
        (P1Peer(tls_name="mta.example"), ["tls_name"]),
    ],
)
def test_settings_that_cannot_work_are_named(section, keys):
    assert [problem.partition(":")[0] for problem in section.problems()] == keys


def test_a_source_is_an_address_or_a_network():
    assert str(Source.from_text(" 192.0.2.7/24")) == "192.0.2.0/24"
    with pytest.raises(ValueError, match="not an IP address"):
        Source.from_text("mta.example")
