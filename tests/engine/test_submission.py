from unittest.mock import AsyncMock

from x400milter.engine.submission import Submission


async def test_the_agent_is_told_the_sender_of_each_recipient():
    link = AsyncMock()
    await Submission(None, link).resolve("bob@b.example", "ann@a.example")
    link.resolve.assert_awaited_once_with("bob@b.example", "ann@a.example")
