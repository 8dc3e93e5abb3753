import subprocess

import pytest

from tests.support.environment import COMMAND
from x400milter.base.errors import ConfigError
from x400milter.config.load import load
from x400milter.config.values import HostPort, UnixSocket

GATEWAY = """\
[gateway]
domain = "gw.example"
or_address = "/O=Gateway/PRMD=Example/ADMD= /C=GB/"
mta_name = "gw"
"""
FULL = (
    GATEWAY
    + """
# Grüße
[mail]
lmtp = "unix:lmtp.sock"
relay = "[::1]:25"
[peer.partner]
address = "127.0.0.1:10102"
password = "what it presents"
routes = ["/PRMD=x88/ADMD= /C=GB/"]
profile = { standard = "RFC1327" }
"""
)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "x400milter.toml"


def problems(path, text):
    path.write_text(text)
    with pytest.raises(ConfigError) as raised:
        load(path)
    assert all(problem.startswith(f"{path}:") for problem in raised.value.problems)
    return [problem.removeprefix(f"{path}: ") for problem in raised.value.problems]


def test_values_are_typed_and_paths_are_relative_to_the_file(path):
    path.write_text(FULL)
    config = load(path)
    assert config.gateway.state_dir == path.parent / "state"
    assert config.mail.lmtp == UnixSocket(path.parent / "lmtp.sock")
    assert config.mail.relay == HostPort("::1", 25)
    assert config.peer["partner"].route_prefixes[0].prmd == "x88"
    assert config.peer["partner"].profile.standard == "rfc1327"


def test_nothing_listens_on_the_network_by_default(path):
    path.write_text(GATEWAY)
    config = load(path)
    assert (config.p1.listen, config.link.listen, config.mail.lmtp, config.mail.milter) == (None,) * 4


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_the_file_loads_however_it_was_saved(path, encoding, line_end):
    path.write_text(FULL)
    clean = load(path)
    path.write_bytes(FULL.replace("\n", line_end).encode(encoding))
    assert load(path) == clean


def test_a_code_page_is_named_with_its_line(path):
    path.write_bytes(FULL.encode("cp1252"))
    with pytest.raises(ConfigError, match=r"toml:6: this is not UTF-8"):
        load(path)


def test_every_problem_is_listed_at_once(path):
    text = """
        [gateway]
        Domain = "gw.example"
        or_address = "/C=GB/"
        mta_name = 5
        [mial]
        [queue]
        lifetime = -1
        [peer.one]
        mode = "1992"
        pasword = "x"
        [peer.two]
        routes = ["/S=Doe/C=GB/"]
    """
    assert problems(path, text) == [
        "gateway.Domain: unknown setting; did you mean domain?",
        "gateway.mta_name: must be text in quotes, not a whole number",
        "gateway.domain: is required",
        "mial: unknown setting; did you mean mail?",
        "queue.lifetime: must be > 0.0",
        "peer.one.mode: must be one of '1988', '1988-x410', '1984', not '1992'",
        "peer.one.pasword: unknown setting; did you mean password?",
        "peer.two.routes: /S=Doe/ADMD= /C=GB/ is no prefix; one has only C, ADMD, PRMD, O and OU",
    ]


def test_one_wrong_value_hides_no_other_problem_of_its_table(path):
    text = GATEWAY + '[peer.one]\nweight = "x"\nroutes = ["/O=y/"]\nrelay_to = ["two"]'
    keys = [problem.partition(":")[0] for problem in problems(path, text)]
    assert keys == ["peer.one.weight", "peer.one.routes", "peer.one.relay_to"]


def test_curly_quotes_are_named(path):
    assert "curly quotes" in problems(path, GATEWAY.replace('"gw"', "“gw”"))[0]


def test_a_password_comes_from_a_file_and_is_never_shown(path):
    (path.parent / "secret").write_bytes("open sesame\r\n".encode("utf-16"))
    path.write_text(GATEWAY + '[peer.one]\npassword_file = "secret"')
    config = load(path)
    assert config.peer["one"].password.matches(b"open sesame")
    assert "sesame" not in repr(config)
    assert "987654" not in problems(path, GATEWAY + "[peer.one]\npassword = 987654")[0]


@pytest.mark.parametrize(("saved", "password"), [("\nsesame\n  \n\t\n", "sesame"), (" \n", " ")])
def test_blank_lines_around_a_password_do_not_count(path, saved, password):
    (path.parent / "secret").write_text(saved)
    path.write_text(GATEWAY + '[peer.one]\npassword_file = "secret"')
    assert load(path).peer["one"].password.reveal() == password


def test_a_link_over_tcp_needs_keys(path):
    assert problems(path, GATEWAY + '[link]\nlisten = "127.0.0.1:7400"')[0].startswith(
        "link.key_file: needed"
    )


def test_check_lists_problems_of_the_file_and_of_its_tables(path):
    (path.parent / "table").write_text("good.example#O$a.ADMD$b.C$GB#\nnonsense\n")
    path.write_text(GATEWAY + 'colour = 1\n[mapping]\ndomain_to_or = "table"')
    done = subprocess.run([COMMAND, "config", "check", "-c", path], capture_output=True, text=True)
    assert done.returncode == 78
    first, second = done.stderr.splitlines()
    assert "gateway.colour: unknown setting" in first
    assert "table:2" in second


@pytest.mark.parametrize(
    "command", [["serve"], ["agent"], ["engine"], ["queue", "list"], ["config", "check"]]
)
def test_a_missing_file_exits_78(path, command):
    done = subprocess.run([COMMAND, *command, "-c", path], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (
        78,
        f"x400milter: {path}: cannot be read: No such file or directory\n",
    )


def test_a_setting_in_the_wrong_table_is_shown_its_place(path):
    assert problems(path, GATEWAY + 'relay = "a:25"') == [
        "gateway.relay: unknown setting here; it belongs under [mail]"
    ]


def test_an_invisible_space_is_named(path):
    assert "no-break" in problems(path, GATEWAY.replace("= ", "=\u00a0"))[0]
