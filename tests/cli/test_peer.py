import json
import subprocess
import threading
import tomllib

import pytest
from click.testing import CliRunner

from tests.support.environment import COMMAND
from x400milter.agent.admin.config_check import partner_domains
from x400milter.cli.root import root
from x400milter.config.load import load

ACME = ["acme", "--address", "192.0.2.1:102", "--route", "C=DE;A=viat;O=Acme Ltd.", "--password-file", "-"]
OTHER = ["other", "--address", "192.0.2.2", "--route", "C=GB;A=Net"]
SITE = ["--domain", "gw.example", "--or-address", "/O=Gateway/ADMD= /C=GB/", "--mail-domain", "example.org"]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "x.toml"


@pytest.fixture(params=["postfix"])
def run(request, path):
    def run(*arguments, given="their secret\n", code=0):
        result = CliRunner().invoke(root, [*arguments, "-c", str(path)], given, catch_exceptions=False)
        assert result.exit_code == code, result.output
        return result

    run("init", "--mta", request.param, *SITE)
    return run


def files(path):
    return {file.name: file.read_bytes() for file in path.parent.iterdir() if file.is_file()}


@pytest.mark.parametrize("run", ["postfix", "sendmail"], indirect=True)
def test_add_writes_the_peer_maps_both_ways_and_prints_the_rest(run, path):
    before = path.read_text().splitlines()
    script = run("peer", "add", *ACME, "--domain", "Acme.Example", "--sender", "example.org").stdout
    peer = load(path).peer["acme"]
    assert (peer.password.reveal(), peer.profile.audience) == ("their secret", "people")
    assert (len(peer.our_password.reveal()), str(peer.senders[0])) == (16, "example.org")
    assert [line for line in before if line not in path.read_text().splitlines()] == []
    assert path.stat().st_mode & 0o777 == 0o640
    address = "/S=edi/OU=einkauf/O=Acme Ltd./ADMD=viat/C=DE/"
    assert run("map", "to-x400", "edi@einkauf.acme.example").stdout.strip() == address
    assert run("map", "to-mail", address).stdout.strip() == "edi@einkauf.acme.example"
    run("config", "check")
    subprocess.run(["sh", "-n"], input=script, text=True, check=True)
    assert "in acme.example;" in script
    assert "secret" not in script


def test_add_may_be_repeated_but_overwrites_nothing(run, path):
    first = run("peer", "add", *ACME, "--domain", "acme.example").stdout
    before = files(path)
    assert run("peer", "add", *ACME, "--domain", "acme.example").stdout == first
    assert "differs in password" in run("peer", "add", *ACME, given="another", code=78).stderr
    assert "the peer acme exists" in run("peer", "add", "ACME", *ACME[1:], code=78).stderr
    assert files(path) == before


@pytest.mark.parametrize(
    ("options", "said"),
    [
        (["--route", "C=DEU;A=viat"], "two letters"),
        (["--route", "C=DE;A=x", "--domain", "example.org"], "is in mail.domains"),
        (["--route", "C=DE;A=x", "--domain", "org"], "is in mail.domains"),
        (["--route", "C=DE;A=x", "--domain", "gw.example"], "own domain"),
        (["--route", "C=DE;A=x", "--domain", "acme.example"], "already mapped"),
        (["--route", "C=DE;A=x", "--domain", "a b.example"], "a b.example"),
        (["--route", "C=DE;A=x", "--domain", "a.example", "--domain", "b.example"], "needs a --route"),
        (["--route", "/", "--domain", "a.example"], "narrower"),
        (["--route", "C=DE;A=x", "--listen", "102"], "HOST:PORT"),
        (["--route", "C=DE;A=x", "--password-file", "missing"], "cannot be read"),
    ],
)
def test_a_bad_value_is_named_and_nothing_is_written(run, path, options, said):
    run("peer", "add", *ACME, "--domain", "acme.example")
    before = files(path)
    assert said in run("peer", "add", "new", "--address", "192.0.2.9", *options, code=78).stderr
    assert files(path) == before


def test_it_asks_only_at_a_terminal(run, path, monkeypatch):
    assert "give --route" in run("peer", "add", "acme", code=2).stderr
    monkeypatch.setattr("x400milter.cli.peer._has_terminal", lambda: True)
    run("peer", "add", "acme", given="mta.acme.example\nACME-MTA\nC=DE;A=viat\nacme.example\n\nsesame\n")
    peer = load(path).peer["acme"]
    assert (str(peer.address), peer.mta_name) == ("mta.acme.example:102", "ACME-MTA")
    assert peer.password.reveal() == "sesame"
    assert json.loads(run("peer", "list", "--json").stdout)[0]["domains"] == ["acme.example"]


def test_none_is_an_answer_and_no_name(run, path, monkeypatch):
    monkeypatch.setattr("x400milter.cli.peer._has_terminal", lambda: True)
    run("peer", "add", "acme", given="None\n\nC=DE;A=viat\nnone\nEDI\nia5\nsesame\n")
    peer = load(path).peer["acme"]
    assert (peer.address, peer.profile.edi_body, peer.password.reveal()) == (None, "ia5", "sesame")
    assert partner_domains(load(path)) == []


def test_a_password_file_is_read_however_it_was_saved(run, path):
    run("peer", "add", *ACME, given="open sesame \r\n".encode("utf-16"))
    assert load(path).peer["acme"].password.reveal() == "open sesame"


def test_add_names_what_cannot_be_seen_in_a_password(run):
    assert "an invisible character" in run("peer", "add", *ACME, given="ses\u200bame".encode()).stderr


def test_add_warns_that_two_peers_with_one_route_share_its_mail(run):
    assert "Warning" not in run("peer", "add", *ACME).stderr + run("peer", "add", *OTHER).stderr
    said = run("peer", "add", "twin", "--address", "192.0.2.3", "--route", "c=gb, a=NET").stderr
    assert "Warning: other has the route /ADMD=Net/C=GB/ too" in said


def test_route_says_what_to_do_if_no_peer_serves_an_address(run):
    said = run("route", "C=FR;A=Atlas;S=Dupont", code=65).stderr
    assert said.splitlines()[-1].endswith("no route to /S=Dupont/ADMD=Atlas/C=FR/")
    assert "`x400milter peer list`" in said


def test_the_sheet_has_an_address_that_leads_to_our_user(run, path):
    run("peer", "add", *ACME)
    sheet = json.loads(run("peer", "sheet", "acme", "--user", "anna@example.org", "--json").stdout)
    assert sheet["user_or_address"] == "/S=anna/O=Gateway/ADMD= /C=GB/"
    assert sheet["password"] == load(path).peer["acme"].our_password.reveal()
    assert run("route", "--peer", "acme", sheet["user_or_address"]).stdout.startswith("(mail)")
    assert "cannot reach" in run("peer", "sheet", "acme", "--user", "a@elsewhere.example").stderr


def test_a_later_peer_changes_nothing_that_earlier_ones_see(run, path):
    path.write_text(path.read_text() + "[peer.old]\n")
    run("peer", "add", *ACME)
    assert load(path).p1.listen is None
    assert "/RFC-822=postmaster(a)example.org/" in run("peer", "sheet", "acme").stdout


@pytest.mark.parametrize(
    "layout",
    [
        '[peer.old]\nweight = 1\n# about the log\n[log]\nlevel = "debug"\n',
        '[peer.old]\n[log]\n[peer.older]\n[peer.old.profile]\naudience = "people"',
        "[peer]\nold = { weight = 1 }\n",
        "[peer]\nold.weight = 1\n",
        "[mapping]\n[p1]\nconnections = 5\n[peer.old]\n",
    ],
)
def test_any_layout_of_the_file_survives_adding_and_removing(run, path, layout):
    path.write_text(path.read_text() + layout)
    before, comments = load(path), [line for line in path.read_text().splitlines() if line.startswith("#")]
    run("peer", "add", *ACME, "--domain", "acme.example", "--listen", "[::]:102")
    run("peer", "add", *OTHER)
    run("peer", "remove", "acme")
    assert {name: peer for name, peer in load(path).peer.items() if name != "other"} == before.peer
    run("peer", "remove", "old")
    assert set(load(path).peer) == set(before.peer) - {"old"} | {"other"}
    assert [line for line in path.read_text().splitlines() if line.startswith("#")] == comments


def test_remove_keeps_a_backup_and_refuses_a_peer_that_others_need(run, path):
    run("peer", "add", *ACME)
    assert "did you mean acme?" in run("peer", "remove", "acne", code=2).stderr
    text = path.read_text()
    path.write_text(text + '[peer.old]\nrelay_to = ["acme"]\n')
    assert "relay_to of old" in run("peer", "remove", "acme", code=78).stderr
    path.write_text(text)
    assert "Nothing is queued" in run("peer", "remove", "acme").stdout
    assert (load(path).peer, path.with_name("x.toml.bak").read_text()) == ({}, text)


@pytest.mark.parametrize("options", [[], ["--all"]])
def test_show_hides_every_password_and_is_itself_a_configuration(run, path, options):
    run("peer", "add", *ACME, "--source", "192.0.2.0/28", "--sender", "a@example.org")
    path.write_text(path.read_text() + '# old secret\n[monitor]\ntoken = "a secret of some length"\n')
    shown = run("config", "show", *options).stdout
    assert "secret" not in shown
    assert load(path).peer["acme"].our_password.reveal() not in shown
    assert tomllib.loads(shown) == json.loads(run("config", "show", "--json", *options).stdout)
    before = load(path)
    path.write_text(shown.replace("(hidden)", "sixteen characters"))
    assert (load(path).mail, load(path).peer["acme"].routes) == (before.mail, before.peer["acme"].routes)


@pytest.mark.parametrize(
    ("more", "said"),
    [
        ('[peer.a]\nroutes = ["C=DEU;A=viat"]', "C is two letters"),
        ('[peer.a]\nroutes = ["C=DE;A=viat;O=*"]', "wildcard"),
        ('[peer.a]\noriginators = ["C=DEU;A=viat"]', "peer.a.originators"),
        ('[peer.a]\npassword_file = "password"', "ends with a space"),
        ('[peer.a]\npassword_file = "pasted"', "an invisible character"),
        ('[mapping]\ndomain_to_or = "there"', "mapping.or_to_domain needs a line"),
        ('[mapping]\nor_to_domain = "back"', "mapping.domain_to_or needs a line"),
        ("[limits]\nmessage_size = 1_000_000_000", "limits.message_size"),
    ],
)
def test_check_finds_what_still_loads_and_reloads(run, path, more, said, monkeypatch):
    path.with_name("password").write_text("sesame \n")
    path.with_name("pasted").write_bytes("open\u00a0sesame\n".encode())
    path.with_name("there").write_text("a.example#ADMD$viat.C$DE#\n")
    path.with_name("back").write_text("ADMD$viat.C$DE#a.example#\n")
    path.write_text(path.read_text() + more)
    load(path)
    assert said in run("config", "check", code=78).stderr
    assert said in run("config", "check", "--warn-only").stderr
    monkeypatch.setenv("MAINPID", "1")
    assert said in run("config", "check").stderr


def test_the_mta_must_route_the_domains_that_a_route_file_serves(run, path):
    path.with_name("there").write_text("a.example#ADMD$viat.C$DE#\nb.example#ADMD$x.C$FR#\n")
    path.with_name("routes").write_text('tree.t."/C=DE/".mtas = { a = 5 }')
    path.write_text(
        path.read_text() + '[mapping]\ndomain_to_or = "there"\n[routing]\nfile = "routes"\n[peer.a]'
    )
    assert partner_domains(load(path)) == ["a.example"]


@pytest.mark.parametrize(
    ("prefix", "said"), [("C=DEU;A=viat", "two letters"), ("C=DE;A=viat;O=*", "wildcard")]
)
def test_check_finds_a_dead_route_in_the_route_file(run, path, prefix, said):
    path.with_name("routes").write_text(f'tree.t."{prefix}".mtas = {{ a = 5 }}')
    path.write_text(path.read_text() + '[routing]\nfile = "routes"\n[peer.a]')
    assert said in run("config", "check", code=78).stderr
    assert said in run("config", "check", "--warn-only").stderr


def test_a_route_with_commas_works_and_is_not_reported(run, path):
    run("peer", "add", "a", "--address", "127.0.0.1:10102", "--route", "C=DE, A=viat")
    path.with_name("routes").write_text(
        'tree.t."C=FR, A=atlas".mtas = { a = 5 }\ntree.t."/".on_failure = "stop"\n'
        'tree.t."/S=Smith/O=Acme/ADMD= /C=GB/".supporting_mtas = { a = 5 }'
    )
    path.write_text(path.read_text() + '[routing]\nfile = "routes"\n')
    assert "no problems" in run("config", "check").stdout
    for address in ("/S=x/O=y/ADMD=viat/C=DE/", "/S=x/O=y/ADMD=atlas/C=FR/"):
        assert run("route", address).stdout.splitlines()[0] == "a"


@pytest.mark.parametrize(
    ("address", "said"),
    [
        ("192.0.2.1", "0.0.0.0:102. This opens port 102 to other hosts"),
        ("127.0.0.1:10102", "127.0.0.1:102, where only this host"),
        ("[::1]:10102", "[::1]:102, where only this host"),
    ],
)
def test_add_says_when_it_opens_the_listener(run, address, said):
    assert said in run("peer", "add", "a", "--address", address, "--route", "C=DE;A=viat").stderr
    assert "p1.listen" not in run("peer", "add", *OTHER).stderr


def test_ping_does_not_wait_for_a_hung_look_up(run, path, monkeypatch):
    path.write_text(path.read_text() + '[p1]\nbind_timeout = 1\n[peer.a]\naddress = "hung.example"\n')
    released, ended = threading.Event(), threading.Event()

    def hang(*_):
        released.wait(20)
        ended.set()
        return []

    monkeypatch.setattr("socket.getaddrinfo", hang)
    run("ping", "a", code=75)
    assert not ended.is_set()
    released.set()


def test_two_commands_at_once_both_take_effect(run, path):
    adding = [subprocess.Popen([COMMAND, "peer", "add", name, *OTHER[1:], "-c", path]) for name in "ab"]
    assert [one.wait() for one in adding] == [0, 0]
    assert set(load(path).peer) == {"a", "b"}


def test_add_takes_the_form_of_an_interchange(run, path):
    assert (
        'mode is "1984"' in run("peer", "add", *ACME, "--edi-body", "ftbp", "--mode", "1984", code=78).output
    )
    run("peer", "add", *ACME, "--edi-body", "ia5")
    profile = load(path).peer["acme"].profile
    assert (profile.audience, profile.edi_body) == ("edi", "ia5")
    assert "differs in edi_body" in run("peer", "add", *ACME, "--edi-body", "bp14", code=78).output
