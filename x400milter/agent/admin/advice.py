"""The setting to try when a peer returns mail because it cannot read it."""

from x400milter.base.failure import Diagnostic, code_name
from x400milter.config.root import Config

_TYPES = (
    Diagnostic.ENCODED_INFORMATION_TYPES_UNSUPPORTED,
    Diagnostic.CONVERSION_IMPRACTICAL,
    Diagnostic.IMPLICIT_CONVERSION_PROHIBITED,
    Diagnostic.IMPLICIT_CONVERSION_NOT_SUBSCRIBED,
)


def advice_on(detail: str, peer: str, config: Config) -> str:
    """For the detail of a non-delivery report. It follows the present settings, so it names the next step."""
    if peer not in config.peer:
        return ""
    profile, diagnostic = config.peer[peer].effective_profile, detail.partition(":")[0].rpartition(", ")[2]
    steps = {}
    if diagnostic in (code_name(Diagnostic, code) for code in _TYPES):
        steps["mixer_marker = false"] = profile.knows_mixer_marker
        steps['attachments = "bp14"'] = profile.attachments != "bp14" and profile.has_extended_parts
    elif diagnostic == code_name(Diagnostic, Diagnostic.CONTENT_TYPE_NOT_SUPPORTED):
        steps['p772 = "never"'] = profile.p772 == "always"
    else:
        return ""
    steps['standard = "1984"'] = profile.has_extensions
    setting = next((step for step, applies in steps.items() if applies), None)
    return f"try {setting} under [peer.{peer}.profile]" if setting else ""
