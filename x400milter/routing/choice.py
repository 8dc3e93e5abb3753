"""Whether an MTA can be the next hop (RFC 1801 section 25)."""

from collections.abc import Callable, Iterable

from x400milter.base.errors import Unavailable
from x400milter.base.failure import Diagnostic, Failure
from x400milter.routing import values
from x400milter.routing.entry import MTA, BadEntry
from x400milter.routing.names import Name
from x400milter.routing.source import MtaRoute

# Our binds carry neither an application entity title nor strong credentials.
BEYOND_US: frozenset[values.Requirement] = frozenset({"aet-present", "aet-valid", "strong-authentication"})


def not_allowed(text: str) -> Failure:
    return Failure("5.7.1", text, diagnostic=Diagnostic.NO_BILATERAL_AGREEMENT)


def mode_of(mta: MTA) -> str | None:
    """The best P1 that it shares with us. An entry that names no context is taken to speak that of 1988."""
    if not mta.contexts:
        return "1988"
    return next((mode for mode, oid in values.CONTEXTS.items() if oid in mta.contexts), None)


def _communities(mta: MTA) -> set[str]:
    named = {values.COMMUNITIES.get(text.lower(), text) for text in mta.communities}
    return named or {values.COMMUNITIES["internet"]}


def credentials(mta_route: MtaRoute, attribute: str) -> values.Credentials | None:
    """The credentials in our agreement with an MTA. Its own entry is not believed, as its owner may write
    that.
    """
    found: values.Credentials | None = (
        mta_route.agreement.one(attribute, values.Credentials) if mta_route.agreement else None
    )
    return found


def check_agreement(mta_route: MtaRoute) -> None:
    """Raises Unavailable if our agreement with the MTA is malformed, so that mail waits until we mend it."""
    if mta_route.agreement:
        try:
            _ = mta_route.agreement.mta
            credentials(mta_route, "initiatingRTSCredentials")
            credentials(mta_route, "respondingRTSCredentials")
        except BadEntry as error:
            raise Unavailable(f"error in the directory: {error}") from None


def unmet(
    mta_route: MtaRoute, theirs: frozenset[values.Requirement], ours: frozenset[values.Requirement]
) -> str:
    """A requirement of either side that a call from us would not meet (section 20.2)."""
    if not (theirs or ours):
        return ""
    logins = credentials(mta_route, "initiatingRTSCredentials") or values.Credentials()
    if beyond := (theirs | ours) & BEYOND_US:
        return f"{min(beyond)} is required, which this gateway does not offer"
    if "bilateral-agreement-needed" in theirs | ours and not mta_route.agreement:
        return "a bilateral agreement is required, and we have none with it"
    if "simple-authentication" in theirs and not logins.request.password:
        return "it requires a password, and we have none for it"
    if "simple-authentication" in ours and not logins.response.password:
        return "we require a password, and know none of its"
    if "network-address" in theirs and not mta_route.source.own.texts("callingPresentationAddress"):
        return "it checks network addresses, and our entry has no callingPresentationAddress"
    return ""


def may_pull(mta_route: MtaRoute) -> bool:
    """Whether it may fetch its mail over an association that it opened (section 19)."""
    own = mta_route.source.own.mta
    allowed = own.may_poll + (mta_route.agreement.mta.may_poll if mta_route.agreement else ())
    logins = credentials(mta_route, "respondingRTSCredentials")
    if not logins or own.as_pulled_responder & BEYOND_US:
        return False
    if "simple-authentication" in own.as_pulled_responder and not logins.request.password:
        return False
    return mta_route.entry.name in allowed


def unreachable(mta_route: MtaRoute) -> Failure | None:
    """Why we cannot pass anything to it."""
    if mta_route.source.is_configured(mta_route.hop):
        return None
    mta, own = mta_route.entry.mta, mta_route.source.own.mta
    if not mode_of(mta):
        return Failure("5.4.4", "it speaks no P1 that we do")
    if not _communities(mta) & _communities(own):
        return Failure("5.4.4", "it shares no transport community with us")
    if mta.unreachable or mta.responder_mode == "pull-only":
        why = mta.unreachable or "it takes mail only by pulling it"
        return None if may_pull(mta_route) else Failure("5.4.4", f"{why}, and it may not poll us")
    why = unmet(mta_route, mta.as_responder, own.as_initiator)
    return not_allowed(why) if why else None


def _under(path: Name, prefixes: Iterable[str]) -> bool:
    return any(path[: len(prefix)] == prefix for prefix in map(values.prefix_of, prefixes))


def will_route(mta: MTA, originator: Callable[[], Name | None], recipient: Name) -> bool:
    """Whether the MTA's policies let it relay from the originator to the recipient (section 21.1).

    Finding the originator's path may cost directory reads, so `originator` is called only when it matters.
    """

    def covers(path: Name | None, included: tuple[str, ...] | None, excluded: tuple[str, ...]) -> bool:
        return path is None or ((included is None or _under(path, included)) and not _under(path, excluded))

    for policy in mta.policies:
        anybody = policy.originators is None and not policy.except_originators
        if covers(recipient, policy.recipients, policy.except_recipients) and (
            anybody or covers(originator(), policy.originators, policy.except_originators)
        ):
            return True
    return not mta.policies
