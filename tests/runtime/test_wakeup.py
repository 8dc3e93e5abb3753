import asyncio

from x400milter.runtime.wakeup import Wakeup

LONG = 1000


async def test_what_was_set_beforehand_ends_one_wait():
    wakeup = Wakeup()
    wakeup.set()
    assert [await wakeup.wait(LONG), await wakeup.wait(0)] == [True, False]


async def test_a_short_wait_does_not_last_as_long_as_an_earlier_one():
    wakeup = Wakeup()
    asyncio.get_running_loop().call_soon(wakeup.set)
    assert [await wakeup.wait(LONG), await wakeup.wait(0.01)] == [True, False]


async def test_a_long_wait_does_not_end_with_an_earlier_one():
    wakeup, loop = Wakeup(), asyncio.get_running_loop()
    loop.call_soon(wakeup.set)
    await wakeup.wait(0.01)
    loop.call_later(0.05, wakeup.set)
    assert await wakeup.wait(LONG) is True


async def test_a_wait_ends_after_the_timer_has_been_set_again():
    wakeup, loop = Wakeup(), asyncio.get_running_loop()
    loop.call_soon(wakeup.set)
    await wakeup.wait(0.01)
    assert await wakeup.wait(0.05) is False


async def test_it_can_be_used_after_a_waiter_was_cancelled():
    wakeup = Wakeup()
    waiter = asyncio.create_task(wakeup.wait(LONG))
    await asyncio.sleep(0)
    waiter.cancel()
    await asyncio.wait([waiter])
    wakeup.set()
    assert await wakeup.wait(LONG) is True
