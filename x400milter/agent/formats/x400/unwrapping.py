"""Takes DD.X400-88 off the addresses of an envelope, on its way to a peer (RFC 1328 3.1).

Routes and rights were checked for the inner addresses, so no peer is shown the outer ones. For a peer of
1984 the downgrade then wraps each again, under its own domain.
"""

from msgspec.structs import replace

from x400milter.x400.address.downgrade import unwrapped
from x400milter.x400.common import ORName
from x400milter.x400.p1.apdu import APDU
from x400milter.x400.p1.envelope import Recipient
from x400milter.x400.p1.report import Report, ReportedRecipient


def _name(name: ORName) -> ORName:
    inner = unwrapped(name.address)
    return name if inner is name.address else replace(name, address=inner)


def unwrapped_recipient[R: (Recipient, ReportedRecipient)](recipient: R) -> R:
    if isinstance(recipient, ReportedRecipient) and recipient.intended_name:
        recipient = replace(recipient, intended_name=_name(recipient.intended_name))
    name = _name(recipient.name)
    return recipient if name is recipient.name else replace(recipient, name=name)


def unwrapped_envelope(apdu: APDU) -> APDU:
    """The same object if nothing is wrapped, so that it need not be encoded again."""
    if isinstance(apdu, Report):
        reported = tuple(unwrapped_recipient(recipient) for recipient in apdu.recipients)
        destination = _name(apdu.destination)
        if (destination, reported) == (apdu.destination, apdu.recipients):
            return apdu
        return replace(apdu, destination=destination, recipients=reported)
    recipients = tuple(unwrapped_recipient(recipient) for recipient in apdu.recipients)
    originator = _name(apdu.originator)
    if (originator, recipients) == (apdu.originator, apdu.recipients):
        return apdu
    return replace(apdu, originator=originator, recipients=recipients)
