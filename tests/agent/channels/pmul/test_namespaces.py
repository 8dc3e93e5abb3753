"""Real gateways in network namespaces on a bridge, with real multicast and loss by nftables."""

import asyncio
import contextlib
import json
import os
import signal
import subprocess
import uuid
from concurrent.futures import ThreadPoolExecutor
from random import Random
from smtplib import LMTP

import pytest

from tests.support.agent import queued
from tests.support.environment import need_root, program, until, wait_for
from tests.support.gateway import Gateway
from tests.support.multicast import NUMBERS, PlayedNode, agent, join
from tests.support.smtp_sink import SmtpSink

need_root()
IP, NFT = program("ip"), program("nft")
LINK = {
    "group": "239.1.2.3",
    "bit_rate": 2_000_000,
    "latency": 0.02,
    "emcon_interval": 0.3,
    "emcon_repeats": 14,
}
RULES = """
table inet radio {
    counter lost {}
    counter sent {}
    chain heard {
        type filter hook input priority 0
        udp dport 2753 numgen random mod 100 < 20 counter name lost drop
    }
    chain said { type filter hook output priority 0; oifname "radio" ip protocol udp counter name sent; }
}
"""


def host(name):
    return f"192.0.2.{NUMBERS[name]}"


class Namespace:
    def __init__(self, stack):
        self.name = f"x400milter-{uuid.uuid4().hex[:8]}"
        self.prefix = (IP, "netns", "exec", self.name)
        subprocess.run([IP, "netns", "add", self.name], check=True)
        stack.callback(subprocess.run, [IP, "netns", "delete", self.name], check=True)
        self.ip("link set lo up")

    def ip(self, *commands):
        subprocess.run([IP, "-n", self.name, "-batch", "-"], input="\n".join(commands), text=True, check=True)

    def call(self, function):
        """Sockets that the function opens belong to this namespace."""

        def inside():
            with open(f"/run/netns/{self.name}") as handle:
                os.setns(handle, os.CLONE_NEWNET)
            return function()

        with ThreadPoolExecutor(1) as thread:
            return thread.submit(inside).result()

    def packets(self, counter):
        listing = subprocess.check_output(
            [*self.prefix, NFT, "-j", "list", "counter", "inet", "radio", counter]
        )
        return json.loads(listing)["nftables"][-1]["counter"]["packets"]


@pytest.fixture
def net(tmp_path):
    with contextlib.ExitStack() as stack:
        air, sites = Namespace(stack), {}
        air.ip("link add air type bridge mcast_snooping 0", "link set air up")
        for name in "abcd":
            space = Namespace(stack)
            air.ip(f"link add to-{name} master air up type veth peer name radio netns {space.name}")
            space.ip(f"address add {host(name)}/24 dev radio", "link set radio up")
            subprocess.run([*space.prefix, NFT, "-f", "-"], input=RULES, text=True, check=True)
            sink = stack.enter_context(space.call(SmtpSink))
            site = stack.enter_context(Gateway(tmp_path, name, sink.port))
            site.space, site.sink = space, sink
            sites[name] = join(site, LINK, "abcd".replace(name, ""), host=host)
            site.write()
        yield sites


def test_multicast_outlives_an_interface_that_is_missing_at_first_and_later_made_anew(tmp_path):
    async def exchange(b, number):
        """Only the data that is sent to the group can bring an Ack."""
        with contextlib.closing(b):
            await b.give(number, b"<b@b.example>\r\n<a@a.example>\r\n\r\n\r\nHello\r\n")

    def make_interface():
        space.ip("link add radio up type veth peer name air", "link set air up")
        space.ip(*(f"address add {host(name)}/24 dev radio" for name in "ab"))

    async def scenario():
        async with agent(join(Gateway(tmp_path, "a"), link, "b", host=host)) as (qmgr, channel):
            assert "cannot use pmul.interface 192.0.2.1" in channel.problem()
            make_interface()
            await until(lambda: not channel.problem())
            await exchange(PlayedNode("b", link, host), 1)
            old = channel._sockets
            space.ip("link delete radio")
            make_interface()  # too quickly for the gap to be seen
            await until(lambda: channel._sockets not in (old, None))
            await exchange(PlayedNode("b", link, host), 2)
            assert len(queued(qmgr)) == 2
            space.ip("link delete radio")
            await until(channel.problem)

    link = LINK | {"data_port": 2753, "ack_port": 2754}
    with contextlib.ExitStack() as stack:
        space = Namespace(stack)
        space.call(lambda: asyncio.run(scenario()))


def test_three_lossy_nodes_get_each_mail_once_and_the_silent_one_sends_nothing(net):
    a, b, c, d = net.values()
    assert d.run("emcon", "on").returncode == 0
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda site: site.start(prefix=site.space.prefix), net.values()))
    assert a.run("emcon", "on", "d").returncode == 0
    mails = [
        b"Message-ID: <%d@a.example>\r\n\r\n%b\r\n"
        % (n, Random(n).randbytes(n * 2000).hex("\n", 38).replace("\n", "\r\n").encode())
        for n in range(8)
    ]
    everyone = [f"user@{site.domain}" for site in (b, c, d)]
    with a.space.call(lambda: LMTP("127.0.0.1", a.lmtp_port, "localhost")) as lmtp:
        for mail in mails:
            lmtp.sendmail("sam@a.example", everyone, mail)
            assert [lmtp.getreply()[0] for _ in everyone[1:]] == [250, 250]
    wait_for(lambda: len(d.sink.received) == len(mails) and not d.queue(), "the silent node to deliver")
    for site in (a, d):
        site.stop("agent", how=signal.SIGKILL)
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda site: site.start("agent", prefix=site.space.prefix), (a, d)))
    waiting = lambda: [r.peer for message in a.queue() for r in message.recipients]  # noqa: E731
    wait_for(lambda: waiting() == ["d"] * len(mails), "the other nodes' Acks")
    assert d.space.packets("sent") == 0

    assert d.run("emcon", "off").returncode == 0
    wait_for(lambda: not any(site.queue() for site in net.values()), "the queues to empty")
    assert d.space.packets("sent") > 0
    for site in (b, c, d):
        assert site.space.packets("lost") > 0
        assert [mail.recipients for mail in site.sink.received] == [[f"user@{site.domain}"]] * len(mails)
        assert sorted(m.content[m.content.index(b"Message-ID") :] for m in site.sink.received) == mails
    assert not a.sink.received
