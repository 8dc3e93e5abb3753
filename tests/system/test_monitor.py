"""The console without a token, the metrics, the health check and the log."""

import base64
import contextlib
import json
import re
import signal
import socket
import subprocess
import sys
from html.parser import HTMLParser
from urllib.parse import quote

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.support.console import TOKEN, ask, get
from tests.support.environment import ROOT, free_port, wait_for
from tests.support.gateway import Gateway, link
from tests.support.letters import hand_over, letter
from tests.support.smtp_sink import SmtpSink
from x400milter.base.errors import ConfigError

MARKUP = '"><script>document.title="owned"</script><img src=x>'


@pytest.fixture(scope="module")
def gateway(tmp_path_factory):
    """It has failed one mail with a hostile reply, and holds one for a dead peer."""
    folder = tmp_path_factory.mktemp("monitor")
    with (
        SmtpSink(replies={"RCPT": f"550 5.1.1 {MARKUP}"}) as sink,
        Gateway(folder, "a", sink.port) as a,
        Gateway(folder, "b") as b,
    ):
        link(a, b)
        a.add_peer("c")
        a.settings.update(monitor={"listen": f"127.0.0.1:{free_port()}"}, log={"format": "json"})
        a.start()
        hand_over(b.start(), letter(1), "bob@b.example", "ann@a.example")
        hand_over(a, letter(2), to="cat@c.example")
        wait_for(lambda: "transferred to b" in a.log() and "next attempt" in a.log(), "both mails")
        yield a


class Dom(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("href", "src")]

    def handle_data(self, data):
        self.text += data


def test_the_pages_show_peers_failures_and_a_search_as_text(gateway):
    first, queue = (Dom(get(gateway, path)[1]) for path in ("/", "/queue"))
    found = Dom(get(gateway, "/?q=" + quote("<order.1@a.example>"))[1])
    assert "Running, with 1 engine worker" in first.text
    assert "c is down, with 1 message waiting" in first.text
    assert "Messages queued: 1" in queue.text
    assert "polyline" in queue.tags
    assert "Message-ID<order.1@a.example>" in found.text
    assert (first.text.count(MARKUP), found.text.count(MARKUP)) == (1, 1)
    for page in (first, queue, found):
        assert "script" not in page.tags
        assert all(re.match(r"\./|\?|#", link) for link in page.links)  # and so no `src=x`


def test_the_search_box_escapes_what_it_is_given(gateway):
    page = Dom(get(gateway, "/?q=" + quote(MARKUP))[1])
    assert f"No trace of {MARKUP}" in page.text
    assert "script" not in page.tags
    assert "x" not in page.links


def test_without_a_token_nothing_can_be_done(gateway):
    (waiting,) = gateway.queue()
    here = f"/messages/{waiting.id}"
    assert "post" not in get(gateway, here)[1] + get(gateway, "/queue")[1] + get(gateway, "/peers/c")[1]
    for path in (f"{here}/hold", "/queue/hold", "/peers/b/ping"):
        assert ask(gateway, "POST", path, Authorization="Bearer ")[0] == 403
    assert get(gateway, f"{here}/structure")[0] == 403
    assert gateway.queue()[0].recipients[0].state != "held"


def test_metrics_and_the_alert_rules_that_use_them(gateway):
    families = text_string_to_metric_families(get(gateway, "/metrics")[1])
    values = {(s.name, *sorted(s.labels.values())): s.value for family in families for s in family.samples}
    assert values["x400milter_queue_messages", "c", "queued"] == 1
    assert (values["x400milter_peer_down", "c"], values["x400milter_peer_down", "b"]) == (1, 0)
    assert values["x400milter_recipients_total", "failed"] == 1
    used = set(re.findall(r"x400milter_\w+", (ROOT / "docs/alerts.yml").read_text()))
    assert used
    assert used <= {*{name for name, *_ in values}, "x400milter_certificate_expiry_seconds"}


def test_the_log_is_json_with_fields(gateway):
    records = [json.loads(line) for line in gateway.log().splitlines()]
    (failed,) = (record for record in records if record.get("event") == "failed")
    assert (failed["process"], failed["recipient"][:6], len(failed["queue_id"])) == ("agent", "/S=ann", 11)


def test_a_page_under_a_foreign_name_is_refused(gateway):
    assert get(gateway, "/", Host="rebound.example")[0] == 403


def test_health_needs_an_engine_and_a_reload_adds_a_token(gateway):
    assert get(gateway, "/health") == (200, "ok\n")
    gateway.stop("engine")
    wait_for(lambda: get(gateway, "/health") == (503, "no engine is connected\n"), "the check to fail")
    gateway.settings["monitor"]["token"] = TOKEN
    gateway.write()
    gateway.processes["agent"].send_signal(signal.SIGHUP)
    wait_for(lambda: get(gateway, "/")[0] == 401, "the token to be needed")
    assert get(gateway, "/metrics", Authorization="Bearer wrong")[0] == 401
    for given in (f"Bearer {TOKEN}", "Basic " + base64.b64encode(f"anyone:{TOKEN}".encode()).decode()):
        assert get(gateway, "/", Authorization=given)[0] == 200
    assert TOKEN not in gateway.log()


def test_beyond_loopback_a_token_is_needed(tmp_path):
    gateway = Gateway(tmp_path, "a")
    gateway.settings["monitor"] = {"listen": "0.0.0.0:9402"}
    with pytest.raises(ConfigError, match=r"monitor\.token: needed"):
        gateway.config()


def test_the_libraries_of_the_console_are_not_loaded_at_the_start():
    code = "import sys, x400milter.agent.main; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"flask", "werkzeug", "jinja2"} & set(loaded)


def test_a_default_port_that_is_taken_does_not_stop_the_agent(tmp_path):
    with Gateway(tmp_path, "a") as a, socket.socket() as other:
        other.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        with contextlib.suppress(OSError):  # then something else has taken it
            other.bind(("127.0.0.1", 9402))
            other.listen()
        a.settings["monitor"] = {}
        assert "no console" in a.start("agent").log()


def test_a_dead_relay_a_refused_caller_and_a_frozen_agent_are_shown(tmp_path):
    with Gateway(tmp_path, "a", free_port()) as a, Gateway(tmp_path, "b") as b, Gateway(tmp_path, "c") as c:
        link(a, b)
        link(a, c)
        c.settings["peer"]["a"]["our_password"] = "wrong"
        a.settings["monitor"] = {"listen": f"127.0.0.1:{free_port()}"}
        a.start()
        for caller in (b, c):
            hand_over(caller.start(), letter(1), f"bob@{caller.domain}", "ann@a.example")
        raised = {'x400milter_peer_down{peer="(mail)"} 1.0', 'x400milter_peer_refused{peer="c"} 1.0'}
        wait_for(lambda: raised <= set(get(a, "/metrics")[1].splitlines()), "both metrics")
        assert 'x400milter_peer_refused{peer="b"} 0.0' in get(a, "/metrics")[1]
        relay = json.loads(a.run("status", "--json").stdout)["peers"][0]
        assert (relay["peer"], relay["state"], relay["last_contact"]) == ("(mail)", "down", None)

        a.processes["agent"].send_signal(signal.SIGSTOP)
        try:
            frozen = a.run("status", "--json", timeout=30)
        finally:
            a.processes["agent"].send_signal(signal.SIGCONT)
        status = json.loads(frozen.stdout)
        assert (frozen.returncode, status["peers"][0]["queued"]) == (69, 1)
        assert "answer" in status["problems"][0]
