"""A mail, and the messages that it encloses, as IPMs (RFC 2156 5.1.3)."""

import weakref
from collections.abc import Sequence
from functools import partial

from msgspec.structs import replace

from x400milter.base.profile import Profile
from x400milter.mail.header import Field
from x400milter.mail.mime import Entity
from x400milter.mixer.body.parts.header_part import header_part
from x400milter.mixer.body.rules import NO_PROHIBITIONS, Prohibitions
from x400milter.mixer.body.to_x400 import BodyToX400, X400Body
from x400milter.mixer.context import MixerContext
from x400milter.mixer.field_list import FieldPool, to_extensions, with_signatures_set_aside
from x400milter.mixer.heading.rule import HeaderScope
from x400milter.mixer.heading.table import IPM_RULES, to_heading
from x400milter.mixer.identifiers import new_msg_id, to_ipm_identifier
from x400milter.mixer.notation import parse_time
from x400milter.mixer.p772 import content
from x400milter.mixer.p772.heading import MILITARY_RULES
from x400milter.x400.address.downgrade import is_1984
from x400milter.x400.common import ContentType, EncodedTypes
from x400milter.x400.p2.heading import Heading
from x400milter.x400.p2.ipm import IPM, BodyPart, ForwardedMessage
from x400milter.x400.p772.military_body import with_mm_messages
from x400milter.x400.p772.military_extensions import P772


class MailToIPM:
    """Converts one mail, whose Message-ID is, or is to be, `msg_id`."""

    def __init__(
        self,
        context: MixerContext,
        profile: Profile,
        msg_id: str,
        prohibitions: Prohibitions = NO_PROHIBITIONS,
        *,
        p772: bool = False,
    ) -> None:
        self._context = context
        self._scope = HeaderScope(context.mapper, profile)
        self._msg_id = msg_id
        self._p772 = p772
        self._rules = MILITARY_RULES if p772 else IPM_RULES
        # Weak, or a cycle would keep each mail's body parts in memory until the collector came by.
        forward = partial(MailToIPM._forwarded, weakref.proxy(self))
        self._bodies = BodyToX400(profile, context.limits, forward, msg_id, prohibitions)
        self._forwarded_count = 0
        self._heading_of_1988 = False

    @property
    def information_types(self) -> EncodedTypes:
        return self._bodies.information_types

    @property
    def content_type(self) -> int | str:
        if self._p772:
            return P772
        of_1988 = self._heading_of_1988 or self._bodies.needs_1988
        return ContentType.IPM_1988 if of_1988 else ContentType.IPM_1984

    def body(self, message: Entity) -> X400Body:
        return self._bodies.convert(message)

    def ipm(self, body: X400Body, fields: Sequence[Field]) -> IPM:
        """`fields` are those of `body.fields` that the envelope has not taken."""
        ipm = self._ipm(body, FieldPool(fields), self._msg_id)
        return replace(ipm, body=with_mm_messages(ipm.body)) if self._p772 else ipm

    def of_one_part(self, part: BodyPart, pool: FieldPool) -> IPM:
        """An IPM with no field list. The fields that its heading cannot hold stay in `pool`."""
        heading = to_heading(pool, to_ipm_identifier(self._msg_id), self._rules, self._scope)
        self._heading_of_1988 |= bool(heading.extensions) or _has_addresses_of_1988(heading)
        return IPM(heading, (self._bodies.given(part),))

    def whole(self, message: Entity) -> IPM:
        """For a message without an envelope of its own: its trace and date go in the field list."""
        body = self.body(message)
        return self.ipm(body, body.fields)

    def _forwarded(self, message: Entity) -> ForwardedMessage:
        self._forwarded_count += 1
        msg_id = new_msg_id(f"{self._forwarded_count} {self._msg_id}".encode(), self._context.domain)
        body = self.body(message)
        pool = FieldPool(body.fields)
        delivery_time = pool.read("Delivery-Date", parse_time)
        ipm = self._ipm(body, pool, msg_id)
        envelope = (
            content.enclosed_envelope(message.header, ipm.heading, self._context) if self._p772 else None
        )
        return ForwardedMessage(ipm, delivery_time, envelope)

    def _ipm(self, body: X400Body, pool: FieldPool, msg_id: str) -> IPM:
        heading = to_heading(pool, to_ipm_identifier(msg_id), self._rules, self._scope)
        if self._p772:
            heading = content.with_military_identifiers(heading, self._context)
        carried = with_signatures_set_aside(pool.rest())
        if not self._scope.profile.has_extensions:  # Appendix B
            wanted = carried and self._scope.profile.reads_header_part
            return IPM(heading, (header_part(carried), *body.parts) if wanted else body.parts)
        extensions = (*heading.extensions, *body.extensions, *to_extensions(carried, self._scope.profile))
        self._heading_of_1988 |= bool(extensions) or _has_addresses_of_1988(heading)
        return IPM(replace(heading, extensions=extensions), body.parts)


def _has_addresses_of_1988(heading: Heading) -> bool:
    people = (
        heading.originator,
        *heading.authorizing_users,
        *heading.reply_recipients,
        *(specifier.recipient for specifier in heading.recipients),
    )
    identifiers = (heading.this_ipm, heading.replied_to, *heading.related, *heading.obsoleted)
    names = [person.name for person in people if person] + [found.user for found in identifiers if found]
    return not all(is_1984(name.address) for name in names if name)
