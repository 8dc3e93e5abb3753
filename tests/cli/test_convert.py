import email
import subprocess

import pytest
from click.testing import CliRunner

from tests.support.addresses import SMALL_CONFIG
from tests.support.bodies import HEADER, attachment, ipm_of, multipart
from tests.support.edi import order
from tests.support.environment import COMMAND, program, shared
from tests.support.wireshark import assert_dissected
from tests.support.x400_values import SMALL_MESSAGE
from x400milter.base.limits import DEFAULT_LIMITS
from x400milter.cli.root import root
from x400milter.x400.p1.apdu import decode_apdu, encode_apdu
from x400milter.x400.p1.envelope import RecipientFlags
from x400milter.x400.p2.body import IA5Text

ENVELOPE = ("--from", "alice@smtp.example", "--to", "Joe.Bloggs@x88.example")
MAIL = b"From: alice@smtp.example\nSubject: Hello\nX-A: 1\n\ntext\n"


def convert(direction, *arguments, data=None, config=SMALL_CONFIG):
    call = ["convert", direction, "-c", config, *arguments]
    return CliRunner().invoke(root, list(map(str, call)), input=data, catch_exceptions=False)


def test_standard_input_to_standard_output():
    there = convert("to-x400", *ENVELOPE, data=MAIL)
    back = email.message_from_bytes(convert("to-mail", data=there.stdout_bytes).stdout_bytes)
    assert (back["Subject"], back["X-A"], back.get_payload()) == ("Hello", "1", "text\r\n")


@pytest.mark.parametrize("sender", ["", "<>"])
def test_the_null_sender(sender):
    result = convert("to-x400", "--from", sender, "--to", "Joe.Bloggs@x88.example", data=MAIL)
    flags = decode_apdu(result.stdout_bytes, DEFAULT_LIMITS).recipients[0].flags
    assert RecipientFlags.ORIGINATOR_NON_DELIVERY_REPORT not in flags


def test_a_refused_file_gets_one_line_and_the_others_are_converted(tmp_path):
    (tmp_path / "junk.p1").write_bytes(b"junk")
    (tmp_path / "sound.p1").write_bytes(encode_apdu(SMALL_MESSAGE))
    files = [tmp_path / name for name in ("junk.p1", "absent.p1", "sound.p1")]
    result = convert("to-mail", "--out-dir", tmp_path / "out", *files)
    assert result.exit_code == 65
    assert [line.split(": ")[1] for line in result.stderr.splitlines()] == [str(file) for file in files[:2]]
    assert [file.name for file in (tmp_path / "out").iterdir()] == ["sound.eml"]


def test_no_result_overwrites_another(tmp_path):
    for folder in "ab":
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "same.eml").write_bytes(MAIL)
    result = convert("to-x400", *ENVELOPE, "--out-dir", tmp_path, *sorted(tmp_path.glob("*/same.eml")))
    assert (result.exit_code, "overwrite" in result.stderr) == (65, True)


def test_a_refused_recipient_refuses_the_file():
    result = convert("to-x400", *ENVELOPE, "--to", "no address", data=MAIL)
    assert (result.exit_code, result.stdout_bytes, "no address" in result.stderr) == (65, b"", True)


def test_a_bad_configuration(tmp_path):
    assert convert("to-mail", data=b"", config=tmp_path / "absent.toml").exit_code == 78


def test_a_peer_gives_the_profile_and_flags_change_it(tmp_path):
    config = tmp_path / "gateway.toml"
    config.write_text(
        '[gateway]\ndomain = "gw.example"\nor_address = "/O=G/ADMD= /C=GB/"\nmta_name = "gw"\n'
        '[peer.old]\naddress = "127.0.0.1:102"\nmta_name = "old"\nprofile.standard = "1984"\n'
    )

    def content_type(*flags):
        result = convert("to-x400", *ENVELOPE, *flags, data=MAIL, config=config)
        return decode_apdu(result.stdout_bytes, DEFAULT_LIMITS).content_type

    assert content_type("--peer", "old") == 2
    assert content_type("--peer", "old", "--profile", "1988") == 22
    assert convert("to-mail", "--peer", "new", data=b"", config=config).exit_code == 2


@pytest.mark.parametrize("sample", ["pp-message-84.p1", "pp-message-88.p1"])
def test_messages_from_pp(sample):
    source = email.message_from_bytes(shared("samples/x400/pp-message.source.eml").read_bytes())
    back = email.message_from_bytes(convert("to-mail", shared(f"samples/x400/{sample}")).stdout_bytes)
    for name in ("From", "Reply-To", "Subject", "Date", "Message-ID", "In-Reply-To"):
        assert back[name] == source[name]
    assert back.get_payload().split() == source.get_payload().split()


def test_we_agree_with_pp_on_a_message_that_it_converted():
    theirs = email.message_from_bytes(shared("samples/x400/made-for-pp.pp-output.eml").read_bytes())
    result = convert("to-mail", "--profile", "rfc1327", shared("samples/x400/made-for-pp.p1"))
    ours = email.message_from_bytes(result.stdout_bytes)
    for name in set(theirs) - {"X400-Received"}:
        assert ours[name].lower() == theirs[name].lower()


def test_the_report_from_pp():
    back = email.message_from_bytes(
        convert("to-mail", shared("samples/x400/pp-delivery-report.p1")).stdout_bytes
    )
    assert back.get_content_type() == "multipart/report"


def test_real_mail_comes_back_whole():
    program("tshark")
    call = [shared("tools/roundtrip"), shared("samples/mail"), "--command", COMMAND]
    assert subprocess.run(call, capture_output=True, text=True).stdout == "204 of 204 come back whole\n"


@pytest.mark.parametrize("standard", ["1984", "rfc1327", "rfc1148"])
def test_wireshark_passes_each_profile(standard, tmp_path):
    for folder in ("cpython", "mikel-mail", "sisimai"):
        files = shared(f"samples/mail/{folder}").glob("*.eml")
        result = convert("to-x400", *ENVELOPE, "--profile", standard, "--out-dir", tmp_path / folder, *files)
        assert result.stderr == ""
    written = [file.read_bytes() for file in sorted(tmp_path.glob("*/*.p1"))]
    assert len(written) == 204
    assert_dissected(written)


def bounce(*actions):
    blocks = "".join(f"\nFinal-Recipient: rfc822; {one}@b.example\nAction: {one}\n" for one in actions)
    return (
        "Content-Type: multipart/report; boundary=b\n\n--b\n\nSorry.\n--b\n"
        f"Content-Type: message/delivery-status\n\nReporting-MTA: dns; b.example\n{blocks}--b--\n"
    ).encode()


@pytest.mark.parametrize(("action", "kind"), [("failed", "Report"), ("delivered", "Message")])
def test_a_dsn_that_is_both_a_report_and_a_message(action, kind, tmp_path):
    envelope, dsn = ("--from", "", "--to", "Joe.Bloggs@x88.example"), bounce(action, "delayed")
    whole = convert("to-x400", *envelope, data=dsn).stdout_bytes
    assert type(decode_apdu(whole, DEFAULT_LIMITS)).__name__ == kind
    assert b"delayed@b.example" in whole
    assert convert("to-x400", *envelope, "--out-dir", tmp_path, data=dsn).exit_code == 0
    assert sorted(file.name for file in tmp_path.iterdir()) == ["stdin.2.p1", "stdin.p1"]


def test_several_interchanges_need_a_folder(tmp_path):
    orders = [order("1"), order("2")]
    data = HEADER + multipart("mixed", *(attachment("text/plain", "order.edi", one) for one in orders))
    result = convert("to-x400", *ENVELOPE, "--audience", "edi", data=data)
    assert (result.exit_code, result.stdout, "needs --out-dir" in result.stderr) == (65, "", True)
    assert convert("to-x400", *ENVELOPE, "--edi-body", "ia5", "--out-dir", tmp_path, data=data).exit_code == 0
    written = [
        decode_apdu((tmp_path / name).read_bytes(), DEFAULT_LIMITS) for name in ("stdin.p1", "stdin.2.p1")
    ]
    assert [ipm_of(one).body for one in written] == [(IA5Text(one),) for one in orders]
