import asyncio
import signal

import pytest

from loadtests import interrupts
from vsmgw.errors import VsmgwError


def test_an_error_inside_nested_task_groups_stays_one_line():
    async def main():
        async with asyncio.TaskGroup(), asyncio.TaskGroup():
            raise VsmgwError("the cause")

    with pytest.raises(VsmgwError, match="the cause"):
        interrupts.run(main())


def test_a_signal_winds_a_run_up_if_it_can_and_else_cancels_it():
    wound_up = asyncio.Event()

    def finish_early():
        if wound_up.is_set():
            return False
        wound_up.set()
        return True

    async def main():
        signal.raise_signal(signal.SIGTERM)
        await wound_up.wait()
        signal.raise_signal(signal.SIGTERM)
        await asyncio.sleep(60)

    with pytest.raises(KeyboardInterrupt):
        interrupts.run(main(), finish_early)
    assert wound_up.is_set()
