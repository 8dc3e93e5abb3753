"""Answers a request with a page, or with the page's data as JSON.

Every link is relative, so that a proxy can serve the console under any path.
"""

from datetime import UTC, datetime
from urllib.parse import quote, urlencode

import jinja2
import msgspec
from flask import Flask, Response, render_template, request
from markupsafe import Markup

from x400milter.agent.admin.queue_actions import APPLIES_TO
from x400milter.agent.admin.track import OUTCOMES
from x400milter.agent.monitor import trend
from x400milter.agent.monitor.console import access, words
from x400milter.agent.monitor.console.overview import MOST_COUNTED
from x400milter.agent.monitor.traffic import PERIODS
from x400milter.base import human
from x400milter.base.text import printable

_JSON = "application/json"


def link(path: str = "", **parameters: object) -> str:
    """`path` is from the console's root. Parameters without a value are left out."""
    given = {
        name: f"{value:%Y-%m-%dT%H:%M}" if isinstance(value, datetime) else value
        for name, value in parameters.items()
        if value
    }
    root = "../" * (request.path.count("/") - 1) or "./"
    return root + quote(path, safe="/()?=") + (f"?{urlencode(given, safe=':')}" if given else "")


def _as_text(value: object) -> object:
    """Control characters, such as those that turn text around, are spelt out. Jinja escapes the rest."""
    return value if isinstance(value, Markup) else printable(str(value))


def prepare(app: Flask) -> None:
    app.jinja_options = {
        "undefined": jinja2.StrictUndefined,
        "finalize": _as_text,
        "trim_blocks": True,
        "lstrip_blocks": True,
    }
    app.jinja_env.globals.update(
        link=link,
        human=human,
        words=words,
        trend=trend,
        has_token=access.has_token,
        form_key=access.form_key,
        APPLIES_TO=APPLIES_TO,
        MOST_COUNTED=MOST_COUNTED,
        OUTCOMES=OUTCOMES,
        PERIODS=PERIODS,
    )


def wants_json() -> bool:
    accepted = request.accept_mimetypes.best_match(["text/html", _JSON])
    is_script = request.method == "POST" and access.is_script()
    return request.args.get("format") == "json" or accepted == _JSON or is_script


def as_json(data: object, status: int = 200) -> Response:
    return Response(msgspec.json.format(msgspec.json.encode(data)) + b"\n", status, mimetype=_JSON)


def show(template: str, data: object, status: int = 200, **more: object) -> Response:
    """`more` is for the template alone."""
    if wants_json():
        return as_json(data, status)
    return Response(render_template(f"{template}.html", data=data, now=datetime.now(UTC), **more), status)
