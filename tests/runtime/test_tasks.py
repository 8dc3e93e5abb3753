import asyncio

import pytest

from x400milter.base.errors import Unavailable
from x400milter.runtime.tasks import Tasks


async def test_an_error_that_ends_one_task_does_not_stop_another_that_met_it_too():
    """All changes of one commit get the same error. New mail gives up, and an outcome tries again."""
    tasks, loop = Tasks("a change"), asyncio.get_running_loop()
    commits, next_try = [loop.create_future(), loop.create_future()], loop.create_future()

    async def admit():
        await commits[0]

    async def settle():
        try:
            await commits[1]
        except Unavailable:
            return await next_try

    admitting, settling = (asyncio.create_task(tasks.shielded(work)) for work in (admit(), settle()))
    for _ in range(3):
        await asyncio.sleep(0)
    error = Unavailable("the database is away")
    for commit in commits:
        commit.set_exception(error)
    with pytest.raises(Unavailable):
        await admitting
    next_try.set_result("recorded")
    assert await settling == "recorded"


async def test_a_foreseen_error_of_work_that_its_caller_has_left_is_not_logged(caplog):
    tasks, commit = Tasks("a change"), asyncio.get_running_loop().create_future()

    async def admit():
        await commit

    caller = asyncio.create_task(tasks.shielded(admit()))
    await asyncio.sleep(0)
    caller.cancel()
    await asyncio.wait([caller])
    assert len(tasks) == 1
    commit.set_exception(Unavailable("the database is away"))
    await tasks.finish(None)
    assert caplog.messages == []
