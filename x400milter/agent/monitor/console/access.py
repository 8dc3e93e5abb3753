"""Who may see subjects and act, and who is acting.

The server has checked the token. But a browser sends a password again with any request, also with one that a
foreign site makes it send. So each form carries a key that no other site can read, made from the token.
"""

import hmac

from flask import abort, request

from x400milter.agent.monitor.http import TOKEN
from x400milter.config.values import Secret

_LONGEST_NAME = 64


def _token() -> Secret:
    token: Secret = request.environ[TOKEN]
    return token


def has_token() -> bool:
    return bool(_token())


def need_token(what: str) -> None:
    if not has_token():
        abort(403, f"Set monitor.token to {what}.")


def form_key() -> str:
    """The same on all agents of a site, and after a restart."""
    return hmac.new(_token().reveal().encode(), b"x400milter console form", "sha256").hexdigest()


def is_script() -> bool:
    """A browser's POST always has an Origin, also where a proxy adds the bearer token to it."""
    is_bearer = request.headers.get("Authorization", "").lower().startswith("bearer ")
    return is_bearer and "Origin" not in request.headers


def check_action() -> None:
    need_token("act on mail")
    is_foreign = request.headers.get("Sec-Fetch-Site") in ("cross-site", "same-site")
    has_key = hmac.compare_digest(request.form.get("key", "").encode(), form_key().encode())
    if is_foreign or not (has_key or is_script()):
        abort(
            403, "This did not come from a page of the console. Load the page again, or use a bearer token."
        )


def operator() -> str:
    """For the history. The name is the user's own word, since everybody has the same token."""
    name = request.authorization and request.authorization.type == "basic" and request.authorization.username
    return f"{(name or '')[:_LONGEST_NAME]} at {request.remote_addr} (console)".lstrip()
