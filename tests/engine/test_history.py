"""A notification names the message that it answers, whatever its form as mail."""

import pytest
from msgspec.structs import replace

from tests.support import mixer, x435
from x400milter.engine.history import as_mail
from x400milter.mail.envelope import Envelope, Mail
from x400milter.x400.p2.content import encode_content
from x400milter.x400.p2.ipn import IPN, Receipt
from x400milter.x400.x435.content import encode_edi_content
from x400milter.x400.x435.edim import EDIMIdentifier

ORDER = "<7@smtp.example>"


def answered(content):
    return as_mail(Mail(Envelope("", ()), content)).references


def arriving(content, content_type, as_mdn):
    context = replace(mixer.CONTEXT, read_receipts=as_mdn)
    return mixer.delivered(mixer.message(content, content_type=content_type), context=context).content


@pytest.mark.parametrize("as_mdn", [True, False])
@pytest.mark.parametrize(("at", "word"), [(0, "accepted"), (1, "refused"), (-1, "forwarded")])
def test_an_edi_notification(as_mdn, at, word):
    edin = replace(x435.EDINS[at], subject_edim=EDIMIdentifier("7(a)smtp.example", x435.BOB))
    mail = arriving(encode_edi_content(edin), 35, as_mdn)
    assert answered(mail) == ((f"EDI notification ({word}) for", ORDER),)


@pytest.mark.parametrize(("as_mdn", "label"), [(True, "Receipt (displayed) for"), (False, "Receipt for")])
def test_a_receipt_from_x400(as_mdn, label):
    order = mixer.ipm_of(mixer.sent(f"Message-ID: {ORDER}")).heading.this_ipm
    ipn = IPN(subject_ipm=order, outcome=Receipt(mixer.NOW))
    assert answered(arriving(encode_content(ipn), 22, as_mdn)) == ((label, ORDER),)


def test_a_receipt_from_mail_but_no_reply():
    mdn = x435.mdn(ORDER, "deleted/error")
    assert answered(mdn) == (("Receipt (deleted/error) for", ORDER),)
    with_original = mdn.replace(b"--b--", b"--b\r\n\r\n" + b"long\r\n" * 20_000 + b"--b--")
    assert answered(with_original) == answered(mdn)
    assert answered(f"Subject: Re: Order\r\nReferences: {ORDER}\r\n\r\nThanks\r\n".encode()) == ()
