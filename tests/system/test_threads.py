"""What comes back from X.400 joins the thread of a mail whose Message-ID was too long for it."""

import pytest

from tests.support.gateway import Gateway, link
from tests.support.letters import hand_over
from tests.support.smtp_sink import SmtpSink

GMAIL = "<CAHk-=wgXn_Z5YQ3vJ8k2+Lm9pT4uR7sW1xE6yB0cD_fGhIjKlMnOpQr@mail.gmail.com>"


@pytest.mark.parametrize("mode", ["1988", "1984"])
def test_a_reply_and_a_bounce_name_the_original(tmp_path, mode):
    with (
        SmtpSink() as home,
        SmtpSink(replies={"^RCPT TO:<nobody": "550 5.1.1 unknown"}) as far,
        Gateway(tmp_path, "a", home.port) as a,
        Gateway(tmp_path, "b", far.port) as b,
    ):
        link(a, b, mode=mode)
        a.settings["peer"]["b"]["profile"] = {"audience": "people"}  # under 1984 the original then stays here
        a.start()
        b.start()
        order = f"From: ann@a.example\r\nMessage-ID: {GMAIL}\r\nSubject: Order\r\n\r\nTen boxes.\r\n".encode()
        assert hand_over(a, order)[0] == 250
        shortened = far.wait_for("Ten boxes")[0].message["Message-ID"].strip()
        assert (shortened == GMAIL) == (mode == "1988")
        reply = f"From: bob@b.example\r\nIn-Reply-To: {shortened}\r\nSubject: Re: Order\r\n\r\nOn Monday.\r\n"
        assert hand_over(b, reply.encode(), "bob@b.example", "ann@a.example")[0] == 250
        assert home.wait_for("On Monday")[0].message["In-Reply-To"].strip() == GMAIL
        assert hand_over(a, order, to="nobody@b.example")[0] == 250
        assert home.wait_for("nobody")[0].message["In-Reply-To"].strip() == GMAIL
