"""The form in which a next hop wants its messages.

The fields of a Profile are settings. Its properties are capabilities: each says one thing that the far
side can read. The mapping asks for a capability, and only this file knows which standard and which audience
has which.
"""

from collections.abc import Iterator
from typing import Annotated, Literal

from msgspec import Meta, Struct


class Profile(Struct, frozen=True, kw_only=True):
    """What the systems behind a peer can read."""

    standard: Annotated[
        Literal["1988", "1984", "rfc1327", "rfc1148"],
        Meta(description="X.400 of 1988 or of 1984, or the mapping of an old gateway."),
    ] = "1988"
    attachments: Annotated[
        Literal["ftbp", "bp14", "bp15", "harpoon"],
        Meta(description="The body part that carries attachments."),
    ] = "ftbp"
    unmappable: Annotated[
        Literal["encapsulate", "mark", "reject"],
        Meta(description="What happens to a part that has no mapping."),
    ] = "encapsulate"
    text_only: Annotated[bool, Meta(description="Send only the plain text of an HTML alternative.")] = False
    p772: Annotated[
        Literal["auto", "always", "never"],
        Meta(description="When mail becomes a military message (STANAG 4406); auto: if it has MMHS fields."),
    ] = "auto"

    audience: Annotated[
        Literal["gateway", "people", "edi", "amhs"],
        Meta(
            description="Who reads there: another gateway, which restores the mail, people, "
            "an EDI translator, or aviation's AMHS."
        ),
    ] = "gateway"
    edi_body: Annotated[
        Literal["bp14", "ia5", "latin1", "ftbp", "x435"],
        Meta(description="The body part for an EDI file, with the audience edi."),
    ] = "bp14"
    ats_form: Annotated[
        Literal["basic", "extended"],
        Meta(description="What the audience amhs gets: the ATS header in the text, or heading extensions."),
    ] = "basic"
    aftn_gateway: Annotated[
        bool, Meta(description="It passes messages to the AFTN, so refuse at once what that cannot carry.")
    ] = False
    mixer_marker: Annotated[
        bool, Meta(description="Mark messages as converted from mail. Some old MTAs refuse it.")
    ] = True
    unknown_content: Annotated[
        Literal["reject", "wrap"],
        Meta(description="What happens to X.400 content that cannot be converted; wrap: as RFC 3854 has it."),
    ] = "reject"

    @property
    def has_extensions(self) -> bool:
        """Whether envelopes, reports and headings can have extensions, which came in 1988."""
        return self.standard != "1984"

    @property
    def needs_1984_addresses(self) -> bool:
        """Whether O/R addresses must do without extension attributes, such as CN (RFC 1328 3)."""
        return self.standard == "1984"

    @property
    def has_extended_parts(self) -> bool:
        """Whether body part 15 can be sent. X.400 of 1984 has none, and gateways before MIME map none."""
        return self.standard == "1988"

    @property
    def knows_ipm_deleted(self) -> bool:
        """Whether a non-receipt notification may give "IPM deleted" as its reason."""
        return self.standard == "1988"

    @property
    def mapping_rfc(self) -> int:
        """The RFC that is named in trace, and whose field list and wording of reports are used."""
        return {"rfc1148": 1148, "rfc1327": 1327}.get(self.standard, 2156)

    @property
    def reads_mime(self) -> bool:
        """If not, several parts are joined in one plain body (RFC 934) where that is possible."""
        return self.mapping_rfc == 2156

    @property
    def reads_notifications(self) -> bool:
        """Whether reports and receipts can go as DSNs and MDNs. If not, they are text for a person."""
        return self.mapping_rfc == 2156

    @property
    def reads_mixer_fields(self) -> bool:
        """Whether header fields are those of RFC 2156, such as Supersedes where Obsoletes was before."""
        return self.mapping_rfc == 2156

    @property
    def reads_redirection_history(self) -> bool:
        """Whether Redirection-History is written for a message, as only RFC 1148 does."""
        return self.mapping_rfc == 1148

    @property
    def wants_flat_body(self) -> bool:
        """Whether a body is one text and then its files, in place of the MIME structure."""
        return self.audience == "people"

    @property
    def wants_interchange_alone(self) -> bool:
        """Whether a message is one EDI interchange in the form of `edi_body`, and nothing else."""
        return self.audience == "edi"

    @property
    def reads_x435(self) -> bool:
        """Whether an interchange goes as content of X.435, and not as the body part of an IPM."""
        return self.wants_interchange_alone and self.edi_body == "x435"

    @property
    def wants_ats_message(self) -> bool:
        """Whether a message is one of ICAO Doc 9880, with nothing of MIXER's in it."""
        return self.audience == "amhs"

    @property
    def reads_ats_extensions(self) -> bool:
        """Whether priority, filing time and OHI go in the heading, and not before the text."""
        return self.wants_ats_message and self.ats_form == "extended"

    @property
    def leads_to_aftn(self) -> bool:
        """Whether a message must be one that the AFTN can carry."""
        return self.wants_ats_message and self.aftn_gateway

    @property
    def reads_dsn_as_message(self) -> bool:
        """Whether a DSN that says more than reports can hold may go as a message beside them."""
        return not (self.wants_interchange_alone or self.wants_ats_message)

    @property
    def reads_header_part(self) -> bool:
        """Whether header fields may go as a first text part where a heading has no field list."""
        return self.audience == "gateway"

    @property
    def knows_mixer_marker(self) -> bool:
        """Whether `eit-mixer` may be among the encoded information types (RFC 2156 5.1.5)."""
        wanted = self.mixer_marker and not self.wants_ats_message
        return wanted and self.has_extensions and self.reads_mixer_fields

    def problems(self) -> Iterator[str]:
        if self.p772 == "always" and not self.has_extensions:
            yield "p772: X.400 of 1984 has no military messages"
        if self.p772 == "always" and (self.wants_interchange_alone or self.wants_ats_message):
            yield f'p772: the audience "{self.audience}" gets no military messages'
        if self.wants_ats_message and self.standard != "1988":
            yield 'audience: "amhs" needs the standard "1988"'
        if self.ats_form != "basic" and not self.wants_ats_message:
            yield 'ats_form: it has no effect without audience = "amhs"'
        if self.aftn_gateway and not self.wants_ats_message:
            yield 'aftn_gateway: it has no effect without audience = "amhs"'
        if self.edi_body != "bp14" and not self.wants_interchange_alone:
            yield 'edi_body: it has no effect without audience = "edi"'
        elif self.edi_body not in ("bp14", "ia5") and not self.has_extended_parts:
            yield f'edi_body: "{self.edi_body}" needs the standard "1988"; take "bp14" or "ia5"'


DEFAULT_PROFILE = Profile()
