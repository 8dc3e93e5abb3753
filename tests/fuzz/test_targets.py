"""Every target of the fuzzer, on its seeds and on seeded damage to them."""

import importlib
from functools import partial
from random import Random

import pytest

from fuzz import TARGETS
from fuzz.mutation import mutate_ber, mutate_octets

ROUNDS = 300


@pytest.mark.parametrize("name", TARGETS)
def test_only_our_errors_escape(name):
    target = importlib.import_module(f"fuzz.targets.{name}")
    seeds, chance = target.seeds(), Random(name)
    change = partial(mutate_octets, chance=chance)
    assert seeds
    for data in seeds:
        target.check(data)
    for _ in range(ROUNDS):
        data = chance.choice(seeds)
        for _ in range(chance.randint(1, 3)):
            data = mutate_ber(data, chance, change) if getattr(target, "IS_BER", False) else change(data)
        target.check(data)
