import asyncio

from x400milter.runtime.budget import Allowance, MemoryBudget


async def test_one_holder_cannot_take_every_slot_or_keep_another_waiting():
    budget = MemoryBudget(Allowance(slots=3, for_one_holder=2))
    first, _ = await budget.take(1, "a"), await budget.take(1, "a")
    third = asyncio.create_task(budget.take(1, "a"))
    assert await budget.take(1, "b")
    await asyncio.sleep(0)
    assert (third.done(), budget.try_take(1, "c")) == (False, None)
    first.release()
    first.release()
    assert (await third).holder == "a"
    assert not budget.has_room("c")


async def test_the_message_that_passes_the_mark_is_the_last():
    budget = MemoryBudget(Allowance(octets=100))
    assert [bool(budget.try_take(size)) for size in (60, 500, 1)] == [True, True, False]


async def test_a_cancelled_wait_keeps_no_slot_even_if_it_was_just_granted():
    budget = MemoryBudget(Allowance(slots=1))
    held = await budget.take(1)
    waiting = asyncio.create_task(budget.take(1))
    await asyncio.sleep(0)
    held.release()
    waiting.cancel()
    await asyncio.wait([waiting])
    assert budget.has_room()
