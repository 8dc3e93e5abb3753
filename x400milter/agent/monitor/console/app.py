"""The console's routes. docs/console.md lists them, and they are public."""

import contextlib
import secrets
from collections import deque
from collections.abc import Callable, Iterator
from typing import get_args

from flask import Flask, abort, redirect, request
from werkzeug.exceptions import HTTPException
from werkzeug.wrappers import Response

from x400milter.agent.monitor import trend
from x400milter.agent.monitor.console import access, actions, pages, query
from x400milter.agent.monitor.console.actions import Result
from x400milter.agent.monitor.console.overview import overview
from x400milter.agent.monitor.console.pages import link, show
from x400milter.agent.monitor.console.reader import QUEUE_STATES, QueueReader
from x400milter.agent.monitor.console.structure import structure_of
from x400milter.agent.monitor.console.words import sentence
from x400milter.agent.monitor.running import RunningAgent
from x400milter.agent.monitor.traffic import PERIODS, PeerTraffic
from x400milter.agent.queue.ids import message_of
from x400milter.agent.queue.model import STATES
from x400milter.agent.queue.open import read_queue
from x400milter.base import human
from x400milter.base.errors import Error, Unavailable
from x400milter.base.text import printable
from x400milter.link.messages import Action

_LARGEST_FORM = 65_536
_LONGEST_REASON = 200
_MOST_RELATED = 20
_ACTIONS: dict[str, Action] = {action: action for action in get_args(Action)}


class _Console:
    def __init__(self, agent: RunningAgent) -> None:
        self._agent = agent
        # An action leads on to a page, so that reloading does not repeat it. Its result waits here.
        self._results = deque[tuple[str, Result]](maxlen=100)

    @contextlib.contextmanager
    def _reader(self) -> Iterator[QueueReader]:
        with self._agent.queue() as queue:
            yield QueueReader(self._agent, queue, access.has_token())

    def _number(self, reader: QueueReader, name: str) -> int:
        kept = human.span(reader.config.queue.history)
        return reader.number_of(name) or abort(404, f"No trace of {name}. The history is kept for {kept}.")

    def _traffic(self, reader: QueueReader) -> tuple[str, dict[str, PeerTraffic]]:
        """The period that is asked for, and the traffic of all peers, also of those that are gone."""
        period = query.choice("period", PERIODS) or "day"
        counted = self._agent.traffic.by_peer(reader.queue, reader.config, PERIODS[period])
        return period, {name: counted[name] for name in (*(p.peer for p in reader.status.peers), *counted)}

    def frame(self) -> dict[str, object]:
        """What every page shows."""
        result = dict(self._results.copy()).get(request.args.get("result", ""))
        return {"gateway": self._agent.config.gateway, "result": result}

    def home(self) -> Response:
        if query.text("q"):
            return self.history(opens_single=True)
        with self._reader() as reader:
            period, traffic = self._traffic(reader)
            return show("overview", overview(reader, traffic), period=period)

    def history(self, opens_single: bool = False) -> Response:
        wanted = query.read_query()
        if wanted.subject:
            access.need_token("search by subject")
        with self._reader() as reader:
            page = reader.history(wanted)
            if opens_single and len(page.messages) == 1 and not pages.wants_json():
                return self._show_message(reader, page.messages[0].id)
            return show("history", page, query=wanted, peers=list(reader.config.peer))

    def queue(self) -> Response:
        peer, state = query.text("peer"), query.choice("state", QUEUE_STATES)
        samples = self._agent.look(lambda: list(self._agent.samples))
        with self._reader() as reader:
            page = reader.waiting(peer, state, query.number("skip"))
            peers = [each for each in reader.status.peers if peer in ("", each.peer)]
            counts = {name: sum(getattr(each, name) for each in peers) for name in QUEUE_STATES}
            charts = trend.charts([*samples, trend.sample(reader.queue)])
            return show("queue", page, peer=peer, state=state, counts=counts, charts=charts)

    def peer(self, name: str) -> Response:
        with self._reader() as reader:
            period, traffic = self._traffic(reader)
            if name not in traffic:
                abort(404, f"There is no peer {name}.")
            status = next((peer for peer in reader.status.peers if peer.peer == name), None)
            data = {"peer": name, "status": status, "traffic": traffic[name]}
            return show("peer", data, period=period, can_ping=name in reader.config.peer)

    def message(self, name: str) -> Response:
        with self._reader() as reader:
            return self._show_message(reader, name)

    def _show_message(self, reader: QueueReader, name: str) -> Response:
        number = self._number(reader, name)
        message = reader.message(number)
        in_timeline = {message_of(each.id) for each in message.notifications}
        related = [each for each in sorted(reader.queue.related(number)) if each not in in_timeline]
        return show("message", message, related=reader.messages(related[:_MOST_RELATED]))

    def structure(self, name: str) -> Response:
        access.need_token("see a message's structure")
        with self._reader() as reader:
            message = reader.message(number := self._number(reader, name))
        with read_queue(self._agent.config) as queue:  # not a reader's turn, since it may take long
            if not (queue.transfers([number]) or queue.is_archived(number)):
                abort(404, f"{message.id} has left the queue, and is not in the archive.")
            structure = structure_of(queue.content(number))
        return show("structure", structure, message=message)

    def _act(self, work: Callable[[], Result], path: str, **parameters: str) -> Response:
        try:
            result = work()
        except Unavailable:
            raise
        except Error as error:
            result = Result(False, f"{sentence(str(error))}.")
        if pages.wants_json():
            return pages.as_json(result, 200 if result.ok else 409)
        self._results.append((key := secrets.token_urlsafe(9), result))
        return redirect(link(path, **parameters, result=key), 303)

    def act_on_message(self, name: str, action: str) -> Response:
        agent, operator = self._agent, access.operator()
        recipients = list(filter(None, request.form.getlist("recipient")))
        reason = printable(request.form.get("reason", "").strip()[:_LONGEST_REASON])
        with self._reader() as reader:
            number = self._number(reader, name)
            transfers = actions.only(reader.queue.transfers([number]), recipients)

        def work() -> Result:
            if action == "resend":
                return actions.resend(agent, number, recipients, operator)
            if action == "dismiss":
                return actions.dismiss(agent, number, operator)
            return actions.change(agent, _ACTIONS[action], transfers, reason, operator)

        return self._act(work, f"messages/{name}")

    def act_on_queue(self, action: str) -> Response:
        peer, state = query.text("peer"), query.choice("state", QUEUE_STATES)
        with self._agent.queue() as queue:
            states = QUEUE_STATES.get(state, STATES)
            transfers = [one for each in states for one in queue.transfers(hop=peer or None, state=each)]

        def work() -> Result:
            return actions.change(self._agent, _ACTIONS[action], transfers, "", access.operator())

        return self._act(work, "queue", peer=peer)

    def ping(self, name: str) -> Response:
        return self._act(lambda: actions.ping(self._agent, name, access.operator()), f"peers/{name}")


def _guard() -> None:
    if request.method == "POST":
        access.check_action()


def _refusal(error: HTTPException) -> Response:
    response = show("error", {"error": error.description}, error.code or 500, title=error.name)
    response.headers.extend((name, value) for name, value in error.get_headers() if name == "Allow")
    return response


def _unavailable(error: Error) -> Response:
    return show("error", {"error": sentence(str(error))}, 503, title="The gateway cannot answer")


def console_of(agent: RunningAgent) -> Flask:
    app, console = Flask(__name__), _Console(agent)
    app.config["MAX_CONTENT_LENGTH"] = _LARGEST_FORM
    pages.prepare(app)
    app.context_processor(console.frame)
    app.before_request(_guard)
    app.register_error_handler(HTTPException, _refusal)
    app.register_error_handler(Error, _unavailable)
    app.get("/")(console.home)
    app.get("/messages")(console.history)
    app.get("/messages/<name>")(console.message)
    app.get("/messages/<name>/structure")(console.structure)
    app.get("/queue")(console.queue)
    app.get("/peers/<name>")(console.peer)
    app.post("/messages/<name>/<any(retry, hold, release, bounce, resend, dismiss):action>")(
        console.act_on_message
    )
    app.post("/queue/<any(retry, hold, release):action>")(console.act_on_queue)
    app.post("/peers/<name>/ping")(console.ping)
    return app
