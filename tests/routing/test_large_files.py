"""What makes large files quick to load changes no result, and a load holds up no mail."""

import os
import signal
import smtplib
from random import Random

import pytest

from tests.support.environment import wait_for
from tests.support.gateway import Gateway, link
from tests.support.mail_site import converse, new_mail
from tests.support.smtp_sink import SmtpSink
from x400milter.base.errors import Error
from x400milter.directory.routes import prefixes
from x400milter.mixer.address import tables

ODD_VALUES = ("", " ", " A  b ", "@", "a.b", "a:b", "a/b", "a=b", "a;b", "a$b", "a*b", "a_b", "ä", "'(+,?-)'")
ODD_VALUES += ("262", "12", "a#b", *("x" * length for length in (16, 17, 32, 33, 64, 65)))
ODD_DOMAINS = ("A-1.example.", "a-.example", "-a.example", "a..b", "bücher.example", "x" * 63, "x" * 64, "")
ODD_DOMAINS += ("a." * 126 + "a", "a." * 126 + "ab")


def random_pairs(chance, keys):
    """Mostly as they should be."""
    keys = [key for key in keys if chance.random() < 0.5] + ["ADMD", "C"]
    if chance.random() < 0.1:
        chance.shuffle(keys)
    plain = ("GB", "de", "Fr")
    return [(key, chance.choice(ODD_VALUES if chance.random() < 0.15 else plain)) for key in keys]


def outcome(read, *arguments):
    try:
        return read(*arguments)
    except Error as error:
        return str(error)


@pytest.mark.parametrize("table", ["domain_to_or", "or_to_domain"])
def test_a_plain_line_gives_the_rule_of_the_full_parser(table):
    chance, plain, domain_first = Random(1), 0, table == "domain_to_or"

    def in_full(line):
        return tables.parse_rule(table, *tables._sides(line, domain_first))

    for _ in range(3000):
        levels = ".".join(map("$".join, random_pairs(chance, ["OU"] * 5 + ["O", "PRMD"])))
        domain = chance.choice(ODD_DOMAINS) if chance.random() < 0.2 else "A.example"
        line = f"{domain}#{levels}#" if domain_first else f"{levels}#{domain}#"
        assert outcome(tables._read_line, table, line) == outcome(in_full, line), line
        plain += bool(tables._PLAIN_LINES[table].fullmatch(line))
    assert 500 < plain < 2500


def test_a_plain_prefix_has_the_place_of_its_address():
    chance, plain = Random(1), 0
    for _ in range(3000):
        pairs = random_pairs(chance, ["G", "I", "S", *["OU"] * 5, "O", "PRMD"])
        text = "/" + "".join(f"{key}={value}/" for key, value in pairs)
        assert outcome(prefixes.prefix_path, text) == outcome(prefixes._read_as_address, text), text
        plain += bool(prefixes._PLAIN.fullmatch(text))
    assert 500 < plain < 2500


def writer_of(pipe):
    """None until somebody reads it."""
    try:
        return os.fdopen(os.open(pipe, os.O_WRONLY | os.O_NONBLOCK), "w")
    except OSError:
        return None


def test_mail_flows_both_ways_while_a_reload_is_still_loading(tmp_path):
    """A named pipe in place of a table keeps the load from ending."""
    with SmtpSink() as sink, Gateway(tmp_path, "a", sink.port) as a, Gateway(tmp_path, "b", sink.port) as b:
        link(a, b)
        a.start(), b.start()
        table = a.settings["mapping"]["domain_to_or"]
        lines = (a.folder / table).read_text()

        def send(gateway, recipient):
            token, mail = new_mail()
            with smtplib.LMTP("127.0.0.1", gateway.lmtp_port) as lmtp:
                replies = converse(lmtp, f"ann@{gateway.domain}", [recipient], mail)
            assert [reply[:3] for reply in replies] == ["250", "250"]
            sink.wait_for(token)

        writers = []
        for name, process in a.processes.items():
            os.mkfifo(a.folder / name)
            a.settings["mapping"]["domain_to_or"] = name
            a.write()
            process.send_signal(signal.SIGHUP)
            writers.append(wait_for(lambda name=name: writer_of(a.folder / name), f"the {name} to load"))
        try:
            send(a, "bob@b.example")
            send(b, "ann@a.example")
            assert "reloaded" not in a.log()
        finally:
            for writer in writers:
                with writer:
                    writer.write(lines)
        wait_for(lambda: a.log().count("reloaded") == 2, "the reload")
        assert "stays in force" not in a.log()
