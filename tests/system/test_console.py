"""A postmaster uses the console in Chromium, and a script uses its JSON."""

import base64
import re
import signal
import smtplib
import subprocess
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import quote, urlsplit

import pytest
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.by import By

from tests.support.browser import chromium, set_screen
from tests.support.console import BEARER, TOKEN, ask, data, get, post
from tests.support.environment import COMMAND, free_port, wait_for
from tests.support.gateway import Gateway, link
from tests.support.letters import hand_over, letter
from tests.support.smtp_sink import SmtpSink
from tests.support.x435 import mdn

HOSTILE = '</title></a>"><script>document.title="owned"</script><img src=x>{{ 7*7 }}'
BASIC = {"Authorization": "Basic " + base64.b64encode(f"ann:{TOKEN}".encode()).decode()}


def with_console(gateway):
    gateway.settings["monitor"] = {"listen": f"127.0.0.1:{free_port()}", "token": TOKEN}
    return gateway


@pytest.fixture(scope="module")
def sink():
    with SmtpSink(
        replies={"^RCPT TO:<nobody": "550 5.1.1 unknown", "^RCPT TO:<slow": "450 4.2.0 later"}
    ) as sink:
        yield sink


@pytest.fixture(scope="module")
def partner(tmp_path_factory, sink):
    with Gateway(tmp_path_factory.mktemp("console"), "b", sink.port) as b:
        yield b


@pytest.fixture(scope="module")
def gateway(partner, sink):
    """Its peer b is up, and c is down."""
    with Gateway(partner.folder.parent, "a", sink.port) as a:
        link(a, partner)
        a.add_peer("c")
        a.settings["peer"]["b"]["report_within"] = 0.1
        a.settings["queue"]["archive"] = 1000
        partner.start()
        yield with_console(a).start()


@pytest.fixture(scope="module")
def browser(gateway):
    with chromium() as browser:
        browser.get(f"http://ann:{TOKEN}@{gateway.settings['monitor']['listen']}/")
        yield browser


def url(gateway, path):
    return f"http://{gateway.settings['monitor']['listen']}{path}"


def send(gateway, number, subject, to="bob@b.example", sender="ann@a.example", filler=0):
    """The queue ID."""
    encoded = b"=?utf-8?b?" + base64.b64encode(subject.encode()) + b"?="
    mail = letter(number, sender, to, filler).replace(f"Order {number}".encode(), encoded)
    code, text = hand_over(gateway, mail, sender, to)
    assert code == 250, text
    return text.split()[-1]


def outcome(gateway, queue_id):
    return data(gateway, f"/messages/{queue_id}")["outcome"]


def hold(gateway, queue_id):
    wait_for(lambda: post(gateway, f"/messages/{queue_id}/hold")[0] == 200, "a moment between two attempts")


def text_of(browser, selector="main"):
    return browser.execute_script("return document.querySelector(arguments[0])?.innerText || ''", selector)


def tab_to(browser, label):
    for _ in range(40):
        ActionChains(browser).send_keys(Keys.TAB).perform()
        if browser.switch_to.active_element.accessible_name == label:
            return
    pytest.fail(f"the keyboard does not reach {label}")


def type_in(browser, *keys):
    ActionChains(browser).send_keys(*keys).perform()


def test_a_stuck_mail_is_found_and_released_by_keyboard(gateway, partner, sink, browser):
    assert text_of(browser, "h1") == "All is well"
    partner.stop("agent")
    stuck = send(gateway, 1, "Rechnung für Kunde")
    wait_for(lambda: browser.refresh() or "down" in text_of(browser, "h1"), "the headline")
    assert text_of(browser, "h1") == "b is down, with 1 message waiting"
    hold(gateway, stuck)
    partner.start("agent")

    tab_to(browser, "Find a message")
    type_in(browser, "FÜR kunde", Keys.ENTER)
    wait_for(lambda: text_of(browser, "h1") == "Rechnung für Kunde", "the message")
    assert "Held by the operator" in text_of(browser, "#timeline")
    assert not sink.holding("Order number 1.")
    tab_to(browser, "Release")
    type_in(browser, Keys.ENTER)
    wait_for(lambda: text_of(browser, "[role=status]") == "Released 1 message.", "the result")
    sink.wait_for("Order number 1.")
    wait_for(lambda: browser.refresh() or "Transferred to b" in text_of(browser), "the timeline")
    assert "Released by the operator ann at 127.0.0.1 (console)" in text_of(browser, "#timeline")


def test_hostile_subjects_stay_text_on_every_page_at_both_widths(gateway, browser):
    hostile = send(gateway, 2, HOSTILE, "cat@c.example")
    send(gateway, 3, "\u202efdp.exe " + "W" * 150, "cat@c.example")
    browser.get_log("browser")
    here = f"/messages/{hostile}"
    for path in ("/", "/messages", "/queue", "/peers/b", here, f"{here}/structure", "/?q=" + quote(HOSTILE)):
        browser.get(url(gateway, path))
        assert "\u202e" not in text_of(browser)
        if path != "/peers/b":
            assert '<script>document.title="owned"</script><img src=x>' in text_of(browser), path
        assert not browser.find_elements(By.CSS_SELECTOR, "script, main img")
        assert browser.title.endswith("· a · x400milter")
        loaded = browser.execute_script("return performance.getEntriesByType('resource').map(r => r.name)")
        assert {urlsplit(name).path for name in loaded} <= {"/static/console.css", "/static/icon.svg"}
        for width in (390, 1200):
            set_screen(browser, width)
            assert browser.execute_script("return document.documentElement.scrollWidth") == width, path
    assert browser.get_log("browser") == []  # such as a breach of the content security policy
    assert text_of(browser, "h1") == HOSTILE


def test_dark_mode_has_light_text(browser):
    def brightness(scheme):
        set_screen(browser, 1200, scheme=scheme)
        return sum(
            map(
                int,
                re.findall(r"\d+", browser.execute_script("return getComputedStyle(document.body).color")),
            )
        )

    assert brightness("dark") > 600 > 150 > brightness("light")


def test_a_bounce_asks_first_and_tells_the_sender_why(gateway, sink, browser):
    browser.get(url(gateway, f"/messages/{send(gateway, 4, 'Too late', 'cat@c.example')}"))
    tab_to(browser, "Bounce…")
    type_in(browser, Keys.ENTER, Keys.TAB, "the firm has closed", Keys.ENTER)
    wait_for(lambda: text_of(browser, "[role=status]") == "Bounced 1 message.", "the result")
    assert sink.wait_for("the firm has closed")[0].recipients == ["ann@a.example"]


def test_a_failure_appears_once_and_every_count_leads_to_that_many(gateway, partner, browser):
    failed = send(gateway, 5, "To nobody", "nobody@b.example")
    send(partner, 6, "From afar", "ann@a.example", "bob@b.example")
    wait_for(lambda: outcome(gateway, failed) == "failed" and not partner.queue(), "the report")
    wait_for(lambda: {r.peer for m in gateway.queue() for r in m.recipients} <= {"c"}, "the deliveries")
    browser.get(url(gateway, "/"))
    assert text_of(browser).count("To nobody") == 1
    assert re.search(r"To nobody\s.*5\.1\.1 unknown\s+ann@a\.example", text_of(browser, "#failures"))
    counts = browser.execute_script(
        "return [...document.querySelectorAll('.tiles a, .number a')]"
        ".map(a => [parseInt(a.innerText), a.href])"
    )
    assert len(counts) >= 10
    for count, address in counts:
        assert len(data(gateway, "/" + address.split("/", 3)[3])["messages"]) == count, address


def test_a_timeline_has_the_recipients_mail_address_and_its_receipts(gateway, partner, sink):
    asking = letter(12, fields="Disposition-Notification-To: ann@a.example\n")
    order = hand_over(gateway, asking)[1].split()[-1]
    sink.wait_for("Order number 12.")
    hand_over(partner, mdn("<order.12@a.example>", "displayed", author="bob@b.example"), "", "ann@a.example")
    (receipt,) = wait_for(lambda: data(gateway, f"/messages/{order}")["notifications"], "the receipt")
    assert data(gateway, f"/messages/{order}")["recipients"][0]["mail_address"] == "bob@b.example"
    page = get(gateway, f"/messages/{order}", **BEARER)[1]
    assert "<h3>bob@b.example</h3>" in page
    assert re.findall(f'{receipt["id"]}">(.*)</a> from', page) == ["Receipt (displayed)"]
    assert page.count(receipt["id"]) == 1
    assert "bob@b.example" in get(gateway, f"/messages?q={order}", **BEARER)[1]


def test_only_the_consoles_own_forms_and_scripts_may_act(gateway, browser):
    waiting = send(gateway, 7, "Left alone", "cat@c.example")
    path = f"/messages/{waiting}/bounce"
    browser.get("data:text/html," + quote(f'<form method=post action="{url(gateway, path)}"><button>Go'))
    browser.find_element(By.TAG_NAME, "button").click()
    wait_for(lambda: text_of(browser, "h1") == "Forbidden", "the refusal")
    key = {"key": re.search(r'name="key" value="(\w+)"', get(gateway, f"/messages/{waiting}", **BASIC)[1])[1]}
    for form, headers in (
        (None, BASIC),
        ({"key": "é"}, BASIC),
        (None, {**BEARER, "Origin": "null"}),  # through a proxy that adds the token
        (key, {**BASIC, "Sec-Fetch-Site": "same-site"}),
    ):
        assert ask(gateway, "POST", path, form, **headers)[0] == 403
    assert ask(gateway, "POST", path, key)[0] == 401
    assert get(gateway, path, **BASIC)[0] == 405
    assert outcome(gateway, waiting) == "queued"
    assert ask(gateway, "POST", f"/messages/{waiting}/retry", key, **BASIC)[0] == 303


def test_a_script_resends_pings_and_acts_on_a_peers_queue(gateway, sink):
    sent = send(gateway, 8, "Twice")
    wait_for(lambda: data(gateway, f"/messages/{sent}")["archived"], "the archive")
    assert post(gateway, f"/messages/{sent}/release") == (
        409,
        {"ok": False, "text": "There is nothing to release.", "done": [], "busy": []},
    )
    assert post(gateway, f"/messages/{sent}/resend", recipient="/S=other/")[0] == 409
    (copy,) = post(gateway, f"/messages/{sent}/resend")[1]["done"]
    sink.wait_for("Order number 8.", 2)
    assert f'href="../messages/{copy}"' in get(gateway, f"/messages/{sent}", **BEARER)[1]

    assert "bound and released" in post(gateway, "/peers/b/ping")[1]["text"]
    status, answer = post(gateway, "/peers/c/ping")
    assert (status, "connection is refused" in answer["text"]) == (409, True)

    waiting = send(gateway, 9, "One of several", "cat@c.example")
    held = post(gateway, "/queue/hold?peer=c")[1]["done"]
    assert waiting in held
    assert [each["id"] for each in data(gateway, "/queue?state=held")["messages"]] == held
    assert post(gateway, "/queue/release")[1]["done"] == held


@pytest.mark.parametrize("way", ["console", "command"])
def test_a_ping_shows_that_a_peer_for_which_no_mail_waits_is_up_again(tmp_path, sink, way):
    with Gateway(tmp_path, "a", sink.port) as a, Gateway(tmp_path, "b", sink.port) as b:
        link(a, b)
        sent = send(with_console(a).start(), 30, "Given up")
        wait_for(lambda: data(a, "/peers/b")["status"]["state"] == "down", "the first attempt")
        wait_for(lambda: post(a, f"/messages/{sent}/bounce")[0] == 200, "the bounce")
        b.start()
        if way == "console":
            assert post(a, "/peers/b/ping")[0] == 200
        else:
            assert a.run("ping", "b").returncode == 0
        assert data(a, "/")["findings"] == []


def test_an_overdue_report_is_in_the_headline_until_it_is_dismissed(gateway, sink):
    with smtplib.LMTP("127.0.0.1", gateway.lmtp_port, "mta.example") as lmtp:
        lmtp.sendmail("ann@a.example", ["slow@b.example"], letter(10), rcpt_options=["NOTIFY=SUCCESS"])
    (late,) = wait_for(lambda: data(gateway, "/messages?outcome=overdue")["messages"], "it to be overdue")
    text = "An answer from b is overdue for 1 message"
    assert {"level": "warn", "text": text, "link": "messages?outcome=overdue"} in data(gateway, "/")[
        "findings"
    ]
    assert "Stop waiting" in get(gateway, f"/messages/{late['id']}", **BEARER)[1]
    assert post(gateway, f"/messages/{late['id']}/dismiss")[0] == 200
    assert data(gateway, "/")["overdue"] == 0


def test_a_long_list_goes_on_where_it_ended(gateway):
    sent = [send(gateway, number, f"Batch {number}", "cat@c.example") for number in range(100, 153)]
    for path in ("/messages?q=batch", "/messages?subject=batch", "/messages?direction=in", "/queue?peer=c"):
        first = data(gateway, path)
        ((name, value),) = first["next"].items()
        second = data(gateway, f"{path}&{name}={value}")
        assert (len(first["messages"]), second["next"]) == (50, None)
        assert sorted(m["id"] for m in first["messages"] + second["messages"] if m["id"] in sent) == sent


@pytest.mark.parametrize(
    ("path", "status", "cause"),
    [
        ("/messages?since=tuesday", 400, "since must be a time"),
        ("/messages?outcome=lost", 400, "outcome must be one of"),
        ("/messages?direction=in&q=x", 400, "direction goes only with"),
        ("/queue?skip=-1", 400, "skip must be a number"),
        ("/messages?q=%00%ff%25&since=0001-01-01&until=9999-01-01", 200, "No trace of"),
        ("/messages/ZZZZZZZZZZZ", 404, "No trace of ZZZZZZZZZZZ"),
        ("/peers/nobody", 404, "There is no peer nobody"),
        ("/peers/(mail)?period=month", 200, "Local mail system"),
    ],
)
def test_odd_parameters_get_an_answer_with_the_cause(gateway, path, status, cause):
    answer = get(gateway, path, **BEARER)
    assert (answer[0], cause in answer[1]) == (status, True)


def test_the_structure_is_that_of_inspect_and_does_not_grow_the_agent(gateway):
    waiting = send(gateway, 11, "With filler", "cat@c.example", filler=20_000_000)
    exported = gateway.run("queue", "export", waiting, "--out-dir", str(gateway.folder), check=True)
    shown = subprocess.check_output([COMMAND, "inspect", exported.stdout.strip()], text=True)
    agent = Path(f"/proc/{gateway.processes['agent'].pid}")

    def peak_kilobytes():
        return int(re.search(r"VmHWM:\s*(\d+)", (agent / "status").read_text())[1])

    data(gateway, "/")
    (agent / "clear_refs").write_text("5")  # the peak starts again from what it has now
    before = peak_kilobytes()
    structure = data(gateway, f"/messages/{waiting}/structure")
    assert peak_kilobytes() - before < 15_000
    assert structure == {"lines": shown.splitlines(), "faults": [], "whole": True}


def test_without_the_token_no_subject_shows_even_in_a_reply(gateway, partner, sink):
    subject = "Takeover of Zebrafirm next spring"
    sink.replies["^RCPT TO:<fussy"] = "550 5.7.1 we dislike Takeover of Zebraf..."
    sink.replies["^RCPT TO:<later"] = f"450 4.7.1 {subject} is being checked"
    sink.replies["^RCPT TO:<filter"] = "550 5.7.1 header Subject: ZEBRAFIRM"
    mails = [
        send(gateway, 20, subject, "fussy@b.example"),
        send(gateway, 21, subject, "filter@b.example"),
    ]
    send(partner, 22, subject, "later@a.example", "bob@b.example")
    wait_for(lambda: all(outcome(gateway, each) == "failed" for each in mails), "both reports")
    wait_for(lambda: "Zebrafirm" in data(gateway, "/")["status"]["peers"][0]["last_error"], "the deferral")
    del gateway.settings["monitor"]["token"]
    gateway.write()
    gateway.processes["agent"].send_signal(signal.SIGHUP)
    wait_for(lambda: get(gateway, "/")[0] == 200, "the reload")

    paths = {
        "/",
        "/messages",
        "/queue?peer=(mail)",
        "/peers/(mail)",
        *(f"/messages/{each}" for each in mails),
    }
    for path in list(paths):
        paths |= set(re.findall(r"/messages/\w{11}\b", get(gateway, path)[1])[:12])
    for path in paths:
        for accept in ("text/html", "application/json"):
            status, text = get(gateway, path, Accept=accept)
            assert (status, re.findall("(?i)zebraf|takeover|kunde", text)) == (200, []), path
    assert "we dislike [subject]..." in get(gateway, f"/messages/{mails[0]}")[1]
    assert data(gateway, "/?q=Zebrafirm")["messages"] == []
    assert get(gateway, "/messages?subject=Zebrafirm")[0] == 403
    assert [each["id"] for each in data(gateway, "/?q=fussy")["messages"]] == mails[:1]


def test_either_of_two_agents_shows_the_site_and_acts_on_its_mail(tmp_path):
    with Gateway(tmp_path, "a", store="postgresql") as one:
        one.add_peer("c")
        with one.second_host("other") as other:
            waiting = send(one.start(), 1, "Shared", "cat@c.example")
            with_console(other).start("agent")
            hold(other, waiting)
            first = data(other, "/")
            assert [agent["state"] for agent in first["status"]["agents"]] == ["running", "running"]
            assert first["traffic"]["(mail)"]["total"]["received"] == 1
            for path in ("/?q=shared&since=1h", "/queue?state=held", "/messages?direction=in"):
                assert [(m["id"], m["outcome"]) for m in data(other, path)["messages"]] == [(waiting, "held")]
            assert str(one.folder) in get(other, "/", **BEARER)[1]
            assert any("Shared" in line for line in data(other, f"/messages/{waiting}/structure")["lines"])


def test_the_demo_keeps_a_console_open():
    with subprocess.Popen([COMMAND, "demo", "--console"], stdout=subprocess.PIPE, text=True) as demo:
        try:
            address = urlsplit(next(line for line in demo.stdout if "http://" in line).split()[-1])
            shown = SimpleNamespace(settings={"monitor": {"listen": f"127.0.0.1:{address.port}"}})
            assert "Release" in get(shown, "/?q=M%C3%BCller", Authorization=f"Bearer {address.password}")[1]
        finally:
            demo.send_signal(signal.SIGINT)
    assert demo.returncode == 0
