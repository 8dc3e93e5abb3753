"""Opens content by its form."""

from msgspec.structs import replace

from x400milter.agent.mule_parcel import MuleParcel
from x400milter.agent.parcel import Parcel
from x400milter.agent.x400_parcel import x400_parcel
from x400milter.limits import WIDEST_LIMITS, Limits
from x400milter.link.messages import Form
from x400milter.x400.p1 import decode_apdu


def open_parcel(form: Form, content: bytes, limits: Limits) -> Parcel:
    """Raises DecodeError."""
    if form == "mule":
        return MuleParcel(content, limits)
    # Too many recipients can be reported on, if they are read.
    return x400_parcel(decode_apdu(content, replace(limits, recipients=WIDEST_LIMITS.recipients)), content)
