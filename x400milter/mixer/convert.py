"""Converts a message for all its recipients or not at all, as the `convert` command and the library do."""

from collections.abc import Sequence
from datetime import datetime

from msgspec.structs import replace

from x400milter.base.errors import AddressError, DecodeError, Refused
from x400milter.base.failure import Failure
from x400milter.base.profile import Profile
from x400milter.mail.envelope import Envelope, Mail, Recipient
from x400milter.mixer.context import MixerContext
from x400milter.mixer.original_ids import OriginalIds
from x400milter.mixer.report.from_dsn import holds_whole_mail
from x400milter.mixer.report.to_dsn import report_to_mail, wanted_recipients
from x400milter.mixer.size_checks import within_size
from x400milter.mixer.to_mail import to_mail
from x400milter.mixer.to_x400 import to_x400
from x400milter.x400.p1.apdu import decode_apdu, encode_apdu
from x400milter.x400.p1.envelope import Probe
from x400milter.x400.p1.report import Delivery, Report


def _bare(address: str) -> str:
    address = address.strip()
    return address[1:-1] if address.startswith("<") and address.endswith(">") else address


def _refused(recipient: object, failure: Failure) -> Refused:
    return Refused(replace(failure, text=f"for {recipient}: {failure.text}"))


def mail_to_apdus(
    content: bytes,
    sender: str,
    recipients: Sequence[str],
    context: MixerContext,
    profile: Profile,
    now: datetime,
    *,
    fewest: bool = False,
) -> list[bytes]:
    """The mail as encoded APDUs.

    A DSN may give both a report and an IPM. With `fewest`, only the one that holds the whole DSN is
    returned. Several interchanges for the audience `edi` always give one each.
    """
    if not recipients:
        raise AddressError("a mail needs a recipient")
    envelope = Envelope(_bare(sender), tuple(Recipient(_bare(address)) for address in recipients))
    result = to_x400(Mail(envelope, content), context, profile, now)
    for position, failure in result.refused.items():
        raise _refused(recipients[position], failure)
    apdus = [converted.apdu for converted in result.apdus]
    if fewest and len(recipients) == 1 and len(apdus) > 1 and isinstance(apdus[0], Report):
        apdus = [next(filter(holds_whole_mail, apdus))]
    return [within_size(encode_apdu(apdu), "X.400", context.limits) for apdu in apdus]


def apdu_to_mail(data: bytes, context: MixerContext, profile: Profile, now: datetime) -> Mail:
    apdu = decode_apdu(data, context.limits)
    if isinstance(apdu, Probe):
        raise DecodeError("this is a probe, which has no content to convert")
    if isinstance(apdu, Report):  # to_mail would also drop a failure that the sender did not ask to hear of
        if not wanted_recipients(apdu) and {type(one.outcome) for one in apdu.recipients} == {Delivery}:
            raise DecodeError("it gives no mail: only an MTA asked for this report of delivery")
        result = report_to_mail(apdu, context, profile, now, OriginalIds({}))
    else:
        result = to_mail(apdu, context, profile, now)
    for position, failure in result.refused.items():
        name = apdu.destination if isinstance(apdu, Report) else apdu.recipients[position].name
        raise _refused(name.address, failure)
    if result.mail is None:
        raise DecodeError("it has no recipient who is to get it as mail")
    return result.mail
