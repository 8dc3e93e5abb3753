from functools import partial
from itertools import pairwise
from random import Random

import pytest

from benchmarks import pmul as benchmark
from tests.support.radio import DAY, Net
from x400milter.pmul.link_parameters import IP_AND_UDP, LinkParameters
from x400milter.pmul.pdu import Ack, Address, Data, Discard

FRAGMENT = LinkParameters(bit_rate=9600).fragment_size


def content(fragments, seed=0):
    return Random(seed).randbytes(fragments * FRAGMENT - 1)


def numbers(net):
    return [pdu.number for pdu in net.pdus(Data)]


def once(condition):
    """Loses each PDU that meets the condition, but only the first time."""
    lost = set()

    def drop(pdu, station):
        fresh = condition(pdu, station) and (pdu, station) not in lost
        lost.add((pdu, station))
        return fresh

    return drop


@pytest.mark.parametrize(
    ("receivers", "loss", "pdu_size", "seed"),
    [(100, 0.5, 400, 0), (100, 0.1, 1400, 1), (20, 0.3, 100, 2)]
    + [(1 + seed % 5, (seed % 6) / 10, 1400, seed) for seed in range(60)],
)
def test_all_is_delivered_once_through_loss_disorder_restarts_and_three_days_of_silence(
    receivers, loss, pdu_size, seed
):
    net = Net(
        receivers + 1,
        seed,
        loss,
        duplicates=0.1,
        jitter=4.0,
        link=LinkParameters(bit_rate=9600, pdu_size=pdu_size),
    )
    random, nodes = Random(seed), range(2, receivers + 2)
    silent = random.sample(nodes, (receivers + seed % 2) // 2)
    for node in silent:
        net[node].set_silent(True)
        net[1].set_peer_silent(node, random.random() < 0.8)  # the sender is not always told
        net.after(3 * DAY, partial(net[node].set_silent, False))
    expected = {node: [] for node in net.stations}
    for number in range(6):
        sender = 1 if number else 2
        others = [node for node in net.stations if node != sender]
        to = others if number == 1 else random.sample(others, random.randint(1, min(receivers, 10)))
        message = random.randbytes(random.randint(8, 6 * pdu_size))
        for node in to:
            expected[node].append(message)
        net.after(random.uniform(0, 60), partial(net[sender].send, message, to, random.randrange(11)))
    for _ in range(12):
        station = net[random.choice((1, random.choice(nodes)))]
        net.after(random.choice((0, DAY, 3 * DAY)) + random.uniform(0, 120), station.restart)
    net.run(3 * DAY - 1)
    assert not any(pdu.source in silent for _, pdu, _ in net.sent)
    net.run(4 * DAY)
    for node, station in net.stations.items():
        assert sorted(station.delivered) == sorted(expected[node])
        assert not (station.outgoing or station.expiries or station.kept or station.node.receiver.used)
    assert sum(len(s.acknowledgements) for s in net.stations.values()) == sum(map(len, expected.values()))
    assert max(len(octets) for _, _, octets in net.sent) <= pdu_size


def test_a_seed_decides_everything():
    nets = [Net(4, 7, 0.3, 0.1, 2.0) for _ in range(2)]
    for net in nets:
        net[1].send(content(9), [2, 3, 4])
        net.settle()
    assert nets[0].sent == nets[1].sent


def test_without_loss_nothing_is_said_twice():
    net = Net(3)
    net[1].send(content(3), [2, 3])
    net.run(6 * DAY)
    assert [type(pdu) for _, pdu, _ in net.sent] == [Address, Data, Data, Data, Ack, Ack, Address]
    assert net.sent[-1][1].destinations == ()
    assert not net[2].done


def test_only_the_union_of_what_is_missing_is_repeated():
    net = Net(3)
    net.drop = once(
        lambda pdu, station: (
            getattr(pdu, "number", 0) in {2: (2, 3), 3: (3, 9)}[station] if station > 1 else False
        )
    )
    net[1].send(content(9), [2, 3])
    net.settle()
    assert numbers(net)[9:] == [2, 3, 9]


def test_a_lost_address_list_or_ack_costs_no_data():
    net = Net(2)
    net.drop = once(lambda pdu, _: not isinstance(pdu, Data))
    net[1].send(content(9), [2])
    net.settle()
    assert (len(numbers(net)), len(net[2].delivered)) == (9, 1)


def test_a_long_address_list_is_split_in_order():
    net = Net(13, link=LinkParameters(bit_rate=9600, pdu_size=64))
    net[1].send(b"x", range(13, 1, -1))
    net.settle()
    parts = net.pdus(Address)[:3]
    assert [(part.first, part.last) for part in parts] == [(True, False), (False, False), (False, True)]
    assert [node for part in parts for node, _ in part.destinations] == list(range(2, 14))


def test_the_sender_keeps_to_the_bit_rate():
    net = Net(2)
    net[1].send(content(50), [2])
    net.settle()
    ours = [(when, octets) for when, pdu, octets in net.sent if pdu.source == 1]
    for (start, octets), (end, _) in pairwise(ours):
        assert end - start >= (len(octets) + IP_AND_UDP) * 8 / 9600 - 0.006


@pytest.mark.parametrize("bit_rate", [75, 2400, 10_000_000])
def test_timers_follow_the_bit_rate(bit_rate):
    net = Net(6, link=LinkParameters(bit_rate=bit_rate))
    net[1].send(content(5), range(2, 7))
    net.run(DAY)
    assert (len(net.pdus(Address)), numbers(net), len(net.pdus(Ack))) == (2, [1, 2, 3, 4, 5], 5)


def test_an_urgent_message_overtakes_between_pdus():
    net = Net(2)
    long = net[1].send(content(20), [2])
    net.run(5)
    before = len(numbers(net))
    urgent = net[1].send(content(8, 1), [2], priority=2)
    net.settle()
    assert [pdu.message for pdu in net.pdus(Data)] == [long] * before + [urgent] * 8 + [long] * (20 - before)
    assert net[2].delivered == [content(8, 1), content(20)]


def test_a_silent_node_delivers_at_once_and_acknowledges_afterwards():
    net = Net(2)
    net[2].set_silent(True)
    net[1].set_peer_silent(2, True)
    for seed in range(3):
        net[1].send(content(2, seed), [2])
    net.run(DAY)
    assert (len(net[2].delivered), net.pdus(Ack), net[1].away) == (3, [], set())
    assert len(numbers(net)) == 3 * 2 * (1 + net.link.emcon_repeats)
    net[2].set_silent(False)
    net.run(60)
    assert [len(ack.entries) for ack in net.pdus(Ack)] == [3]
    assert not (net[1].outgoing or net[1].silent_peers)


def test_fragments_outlast_restarts_at_both_ends():
    net = Net(2)
    net.drop = lambda pdu, _: getattr(pdu, "number", 0) == 4 or isinstance(pdu, Ack)
    net[1].send(content(9), [2])
    net.run(12)
    net.drop = lambda pdu, _: False
    net[1].restart()
    net[2].restart()
    net.settle()
    assert (numbers(net)[9:], net[2].delivered) == ([4], [content(9)])


def test_expiry_names_the_nodes_that_did_not_answer_and_discards():
    net = Net(3)
    net.drop = lambda pdu, station: station == 3 and getattr(pdu, "number", 0) == 2
    message = net[1].send(content(3), [2, 3], lifetime=300)
    net.run(400)
    assert net[1].expiries == [(message, [3])]
    assert net.pdus(Discard)
    assert not (net[3].kept or net[3].delivered)


def test_a_node_that_is_away_gets_only_idle_time():
    net = Net(2)
    for seed in range(20):
        net[1].send(content(20, seed), [9])
    net.run(7200)
    assert net[1].away == {9}
    net[1].send(content(20), [2], priority=10)
    net.run(30)
    assert net[2].delivered == [content(20)]


def test_unfinished_messages_are_bounded_and_junk_goes_first():
    net = Net(2)
    net[2].room = 100_000
    net[2].restart()
    net[1].send(content(30), [2])
    receiver = net[2].node.receiver
    for number in range(2000):
        net.run(0.02)
        receiver.receive(Data(6, 7, number, 1, bytes(1000)), net.now)
        assert receiver.used <= 100_000
    assert len(net[2].kept) < 100
    assert (net[2].delivered, len(numbers(net))) == ([content(30)], 30)


def test_the_targets_of_the_benchmark_are_met():
    assert max(benchmark.overhead(1, 1), benchmark.overhead(20, 1)) <= 1.05
    assert benchmark.repeats(5, 0.1, 10) <= 1.15
    assert benchmark.fill(5) >= 0.9
