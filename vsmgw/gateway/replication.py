"""One of a shard's several replicas. All take readings and serve the HAN; one leads the rest.

The leader forwards, issues results and carries out commands. If it was only paused and another
has taken over, the store refuses its writes until it notices.
"""

import asyncio
from contextlib import suppress

from vsmgw.gateway.lmn.intake import Intake
from vsmgw.gateway.lmn.listener import Lmn
from vsmgw.gateway.wan import Wan
from vsmgw.service import lifecycle, logs
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.journal import LastSeen, ShardCoordinator

# What another replica acknowledged waits this long, at most, to be forwarded.
_WATCH_S = 0.05
_RETRY_S, _COMPARE_S = 0.2, 10.0


async def follow(peers: ShardCoordinator, wan: Wan) -> None:
    epoch, duties = None, list[asyncio.Task[None]]()
    async with asyncio.TaskGroup() as group:
        while True:
            try:
                news = await peers.watch()
            except UnavailableError:
                await asyncio.sleep(_RETRY_S)
                continue
            if news.epoch != epoch:
                await lifecycle.cancel(duties)
            wan.take_in(news.documents)
            if news.epoch != epoch:
                logs.info("following" if news.epoch is None else "leading", epoch=news.epoch)
                epoch, duties = news.epoch, []
                if epoch is not None:
                    duties.append(group.create_task(wan.lead(), name="lead", context=peers.term()))
            await asyncio.sleep(_WATCH_S)


async def compare_meters(
    peers: ShardCoordinator, intake: Intake, lmn: Lmn, silent_after_s: float
) -> None:
    """A meter that sends to another replica is neither silent nor disconnected."""
    told: dict[str, LastSeen] = {}
    while True:
        own = {name: LastSeen(us, lmn.is_connected(name)) for name, us in intake.seen_here()}
        with suppress(UnavailableError):
            new = {name: each for name, each in own.items() if told.get(name) != each}
            intake.elsewhere, told = await peers.compare(new), own
        await asyncio.sleep(min(_COMPARE_S, silent_after_s / 4))
