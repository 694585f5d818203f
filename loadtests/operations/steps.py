"""What happens to the site during the replay: commands that are cut off, and clocks that jump."""

import asyncio
import secrets
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from random import Random
from typing import ClassVar

from loadtests.operations.site import OperatedSite
from loadtests.scenario_schema import StepName
from vsmgw.errors import VsmgwError
from vsmgw.failurelog import Component
from vsmgw.service.ops import Status

_DAY_S = 86_400
# libfaketime looks at its file once a second, and the host needs a turn to act on a wrong time.
_WRONG_CLOCK_S = 2.5
_ALARM_S = 10
_RECOVERY_S = 90


class SilentTroubleError(VsmgwError):
    """The site serves, but what it says of itself is wrong."""


class Step(ABC):
    """One thing that the operator does, or that happens to the host."""

    # What it is done to, and what has failed if the site does not stand it.
    component: ClassVar[Component] = "gateway"

    @abstractmethod
    async def take(self, site: OperatedSite, rng: Random) -> str:
        """Says what happened. Raises VsmgwError if the site did not stand it."""


@dataclass(frozen=True)
class Command(Step):
    """A command that is killed after a seeded number of changes, and then run to its end."""

    arguments: Callable[[OperatedSite], tuple[object, ...]]
    # About how many changes it makes to files and over the network.
    changes: int

    async def take(self, site: OperatedSite, rng: Random) -> str:
        changes = rng.randint(1, self.changes)
        first = await site.run_and_kill(*self.arguments(site), changes=changes)
        if first.code == 0:
            return "it ended before it could be killed"
        if not first.was_killed:
            raise VsmgwError(f"it {first.complaint}")
        try:
            await self._after_kill(site)
        finally:
            await site.run(*self.arguments(site))
        return f"it was killed after {changes} change(s), and run again"

    async def _after_kill(self, site: OperatedSite) -> None:
        """What happens before the operator comes back."""


class Renewal(Command):
    """Services hold their certificates in memory, so only a restart shows what was left."""

    async def _after_kill(self, site: OperatedSite) -> None:
        await site.run("rejuvenate", site.root, "--strategy", "cold")


class Restoration(Command):
    """The concentrator goes back to a backup, and the host must refill it."""

    component = "concentrator"

    async def take(self, site: OperatedSite, rng: Random) -> str:
        await site.run("backup", site.root, site.work / "backups" / "to-restore")
        return await super().take(site, rng)


def _clock_alarm(status: Status) -> bool:
    return any("clock" in alarm for alarm in status.alarms)


@dataclass(frozen=True)
class ClockJump(Step):
    """The running host's clock is wrong for some seconds. It must say so, and then recover."""

    seconds: int

    async def take(self, site: OperatedSite, rng: Random) -> str:
        try:
            await self._set_clock(site, self.seconds)
            await asyncio.sleep(_WRONG_CLOCK_S)
            has_alarmed = await site.await_host(_clock_alarm, _ALARM_S)
        finally:
            await self._set_clock(site, 0)
        what = f"the host's clock was off by {self.seconds:+,} s"
        if not has_alarmed:
            raise SilentTroubleError(f"{what}, and it raised no alarm")
        if not await site.await_host(lambda status: not _clock_alarm(status), _RECOVERY_S):
            raise SilentTroubleError(f"{what}, and its alarm outlasted that by {_RECOVERY_S} s")
        return f"{what}, and it raised an alarm"

    async def _set_clock(self, site: OperatedSite, seconds: int) -> None:
        site.shift_host_clock(seconds)


class BootWithWrongClock(ClockJump):
    """The host starts with the wrong time, and so cannot have seen a jump."""

    async def _set_clock(self, site: OperatedSite, seconds: int) -> None:
        site.shift_host_clock(seconds)
        await site.run("rejuvenate", site.root, "h1", "--strategy", "cold")


def _new_folder(site: OperatedSite) -> object:
    return site.work / "backups" / secrets.token_hex(4)


def _rejuvenation(strategy: str) -> Command:
    return Command(lambda site: ("rejuvenate", site.root, "h1", "--strategy", strategy), 3)


STEPS: dict[StepName, Step] = {
    "renew_all": Renewal(lambda site: ("renew", site.root, "--all"), 150),
    "renew_services": Renewal(
        lambda site: ("renew", site.root, site.host, "concentrator", "--revoke-old"), 10
    ),
    "backup": Command(lambda site: ("backup", site.root, _new_folder(site)), 80),
    "restore": Restoration(
        lambda site: ("restore", site.work / "backups" / "to-restore", site.root), 8
    ),
    "meter_add": Command(lambda site: ("meter", "add", site.root, "--gateway", "gw-00001"), 8),
    "configure": Command(lambda site: ("configure", site.root, "--name", "gateway.test"), 10),
    "tariff": Command(
        lambda site: ("admin", "configure", site.root, site.profile_file, "--all"), 3
    ),
    "rejuvenate": _rejuvenation("warm"),
    "migrate": _rejuvenation("migrate"),
    "boot_ahead": BootWithWrongClock(90 * _DAY_S),
    "clock_ahead": ClockJump(30 * _DAY_S),
    "clock_behind": ClockJump(-7200),
}
# On PostgreSQL, these are the database's business.
SQLITE_STEPS = ("backup", "restore")
