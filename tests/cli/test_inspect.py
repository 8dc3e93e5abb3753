import json

import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

from tests.support.agent import message
from tests.support.environment import shared
from x400milter.cli.root import root
from x400milter.inspection.files import Inspection
from x400milter.pmul import wrapper
from x400milter.x400.p1.apdu import encode_apdu

APDU = encode_apdu(message("cat@c", text=b"Ten \x1b[2J boxes"))
MULE = b"<ann@a.example>\r\n<bob@ship.example> NOTIFY=SUCCESS\r\n\r\nSubject: Ahoy \x1b[2J\r\n\r\nHello\r\n"


def inspect(data, *options):
    return CliRunner().invoke(root, ["inspect", "-", *options], input=data, catch_exceptions=False)


@pytest.mark.parametrize(
    ("sample", "lines"),
    [
        ("pp-message-88.p1", ["P1: Message", "content type: ipm-1988 (22)", "content: IPM", "subject: "]),
        ("pp-delivery-report.p1", ["P1: Report", "outcome: Delivery", "subject identifier: [/PRMD="]),
        (
            "nexor-p772.p1",
            [
                "content type: 1.3.26.0.4406.0.4.1",
                "primary-precedence: immediate (3)",
                "priority-qualifier: high",
            ],
        ),
    ],
)
def test_samples_are_shown_down_to_their_content(sample, lines):
    shown = inspect(shared(f"samples/x400/{sample}").read_bytes())
    assert shown.exit_code == 0, shown.stderr
    assert [line for line in lines if line not in shown.stdout] == []


@pytest.mark.parametrize("data", [MULE, wrapper.wrap(wrapper.MULE, MULE)])
def test_mule_is_shown_bare_or_compressed_and_as_text(data):
    shown = inspect(data).stdout
    assert "address: bob@ship.example" in shown
    assert "notify: SUCCESS" in shown
    assert r"Subject: Ahoy \x1b[2J" in shown


def test_json_holds_the_same_tree():
    tree = json.loads(inspect(wrapper.wrap(wrapper.P1, APDU), "--json").stdout)["tree"]
    assert (tree["label"], tree["children"][0]["value"]) == ("compressed", "Message")


def test_a_cut_file_names_the_place_and_shows_what_came_before():
    shown = inspect(APDU[:-5])
    assert shown.exit_code == 65
    assert f"breaks at byte {len(APDU) - 5}, the data ends, but OCTET STRING from byte" in shown.stderr
    assert '3 bytes, "cat"' in shown.stdout


def test_a_wrong_length_names_its_byte():
    at = APDU.index(b"\x80\x03cat")
    shown = inspect(APDU[: at + 1] + b"\x30" + APDU[at + 2 :])
    assert f"breaks at byte {at}, [0] runs past the value that holds it" in shown.stderr


def test_damaged_content_leaves_the_envelope_readable():
    shown = inspect(encode_apdu(message("cat@c", content=b"\xa0\x10\x31\x00")))
    assert "name: /S=cat/PRMD=c/" in shown.stdout
    assert "the content (counting from its start) breaks at byte 4" in shown.stderr


@given(st.sampled_from([APDU, MULE, wrapper.wrap(wrapper.P1, APDU)]), st.data())
def test_any_damage_gives_a_tree(sample, data):
    at = data.draw(st.integers(0, len(sample)))
    damaged = sample[:at] + data.draw(st.binary(max_size=3)) + sample[at + data.draw(st.integers(0, 3)) :]
    assert list(Inspection().file(damaged).lines())
