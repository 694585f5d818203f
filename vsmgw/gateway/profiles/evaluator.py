"""Issues each profile's result when its period ends, and a revision when a late reading changes it.

A profile's pointer is the start of its next period. It is stored with the results before it.
"""

import asyncio
import heapq
import random
from collections.abc import Awaitable, Callable, Iterator
from contextlib import suppress
from hashlib import blake2b

import msgspec

from vsmgw.gateway.profiles.calculator import Calculator
from vsmgw.gateway.profiles.gateway_configs import GatewayConfigs
from vsmgw.metering import periods
from vsmgw.metering.logbook import Note
from vsmgw.metering.periods import DAY_US, QUARTER_US, SECOND_US, TOLERANCE_US
from vsmgw.metering.profiles import Profile
from vsmgw.metering.tariffs import Json
from vsmgw.metering.times import MIN_US, format_time, now_us
from vsmgw.service import logs
from vsmgw.service.lifecycle import SiteView
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.records import Change, Records, Result

# Time for a period's last reading to arrive, so that punctual meters cause no revisions.
_GRACE_US = 3 * SECOND_US
_TICK_S, _TIDY_S = 1.0, 3600
_RESULTS_AT_ONCE, _TOUCHES_AT_ONCE = 25, 5000
_DAY_STARTS_KEPT_US = 1100 * DAY_US
_RANDOM = random.SystemRandom()


def _due_us(profile: Profile, end_us: int) -> int:
    return end_us + _GRACE_US + TOLERANCE_US * profile.for_billing


def _digest(result: Json) -> bytes:
    return blake2b(msgspec.json.encode(result), digest_size=8).digest()


def _text(result: Json, revision: int) -> str:
    return msgspec.json.encode({"id": result["id"], "revision": revision} | result).decode()


class Evaluator:
    def __init__(
        self, view: SiteView, records: Records, setups: GatewayConfigs, calculator: Calculator
    ) -> None:
        self.on_results: Callable[[list[Result]], None] = lambda _: None
        # Also after a failed write, which may have been stored all the same.
        self.on_start: Callable[[], Awaitable[None]] = lambda: asyncio.sleep(0)
        self._view, self._records, self._setups, self._calculator = (
            view,
            records,
            setups,
            calculator,
        )
        self._keep_us = view.site.config.gateway.series_days * DAY_US
        self._pointers: dict[tuple[str, str], int] = {}
        # When to look at which gateway. An entry too many costs only that look.
        self._agenda: list[tuple[int, float, str]] = []
        self._planned: dict[str, int] = {}
        self._change = Change()
        setups.on_change = lambda gateway: self._plan(gateway, 0)

    def _plan(self, gateway: str, time_us: int) -> None:
        if time_us < self._planned.get(gateway, time_us + 1):
            self._planned[gateway] = time_us
            # In the order of their ids, the gateways behind pseudonyms could be counted off.
            heapq.heappush(self._agenda, (time_us, _RANDOM.random(), gateway))

    async def run(self) -> None:
        while True:
            try:
                await self.on_start()
                stored = await self._records.documents("pointer")
                self._pointers = {key: int(data) for key, data in stored.items()}
                self._change, self._agenda, self._planned = Change(), [], {}
                for gateway in self._setups.all:
                    self._plan(gateway, 0)
                while True:
                    await asyncio.sleep(_TICK_S)
                    if self._setups.all:
                        await self._revise()
                        await self._issue_due()
            except UnavailableError as error:
                logs.warning("cannot store results", detail=str(error))
                await asyncio.sleep(_TICK_S)

    async def _store(self) -> None:
        change, self._change = self._change, Change()
        if change.documents or change.results or change.handled:
            await self._records.apply(change)
            self.on_results(change.results)

    def _pointer(self, gateway: str, profile: Profile) -> int:
        return self._pointers.get((gateway, profile.key), profile.since_us)

    def _point(self, gateway: str, profile: Profile, time_us: int) -> None:
        self._pointers[gateway, profile.key] = time_us
        self._change.documents["pointer", gateway, profile.key] = b"%d" % time_us

    async def _issue_due(self) -> None:
        while self._agenda and self._agenda[0][0] <= now_us():
            time_us, _, gateway = heapq.heappop(self._agenda)
            if self._planned.get(gateway) != time_us:
                continue
            del self._planned[gateway]
            for profile in (setup := self._setups.of(gateway)).profiles:
                while span := profile.period_at(self._pointer(gateway, profile), self._setups.zone):
                    # A new setup has put the gateway on the agenda again.
                    if self._setups.of(gateway) is not setup:
                        break
                    if (due_us := _due_us(profile, span[1])) > now_us():
                        self._plan(gateway, due_us)
                        break
                    await self._evaluate(gateway, profile, span, again=False)
                    self._point(gateway, profile, span[1])
            await asyncio.sleep(0)
        await self._store()

    async def _evaluate(
        self, gateway: str, profile: Profile, span: tuple[int, int], *, again: bool
    ) -> None:
        if len(self._change.results) >= _RESULTS_AT_ONCE:
            await self._store()
        last = await self._records.latest(gateway, profile.key, span[0])
        if again and last is None and (profile.for_billing or span[1] < now_us() - self._keep_us):
            # Its record has been deleted, and so has what it rested on. It is final.
            return
        needs_us = span[1] if profile.taf == 1 else span[0] + QUARTER_US
        if again and profile.for_billing and needs_us <= await self._records.marks_floor_us():
            return
        meters, setup = self._view.registry.meters_of(gateway), self._setups.of(gateway)
        result, weight = await self._calculator.result(gateway, meters, setup, profile, *span)
        digest = _digest(result)
        # Readings only ever come in. Fewer of them means that retention has taken some.
        unchanged = last is not None and (digest == last.digest or weight < last.weight)
        if unchanged or not (weight or profile.for_billing):
            return
        revision = last.revision + 1 if last else 1
        self._change.results.append(
            Result(
                *(gateway, profile.key, span[0], revision, digest, weight),
                billing=profile.for_billing,
                recipient=profile.recipient,
                pseudonym=profile.pseudonym,
                text=_text(result, revision),
            )
        )
        if last and profile.for_billing:
            detail = f"{profile.name} from {format_time(span[0])}: revision {revision}"
            self._change.notes.append(Note(gateway, "calibration", "result revised", detail))
            self._change.notes.append(Note(gateway, "consumer", "result revised", detail))

    async def remake(self, old: Result) -> str | None:
        """A sent result's text. None if it would come out differently, as a replaced one does."""
        gateway, setup = old.gateway, self._setups.of(old.gateway)
        for profile in (each for each in setup.profiles if each.key == old.profile):
            if span := profile.period_at(old.start_us, self._setups.zone):
                meters = self._view.registry.meters_of(gateway)
                result, _ = await self._calculator.result(gateway, meters, setup, profile, *span)
                return _text(result, old.revision) if _digest(result) == old.digest else None
        return None

    def _touched(
        self, profile: Profile, minute_us: int, pointer_us: int
    ) -> Iterator[tuple[int, int]]:
        """The issued periods that a reading in this minute may change."""
        times = [minute_us]
        if profile.for_billing:
            # A quarter-hour's mark ends one period. For TAF2 it also begins the next.
            quarter_us = (minute_us + QUARTER_US // 2) // QUARTER_US * QUARTER_US
            times = [quarter_us - 1, quarter_us][: 1 + (profile.taf == 2)]
        for time_us in times:
            while time_us < pointer_us and (span := profile.period_at(time_us, self._setups.zone)):
                yield span
                # Its gap may reach into any later period.
                time_us = span[1] if profile.taf == 2 else pointer_us

    async def _revise(self) -> None:
        while touches := await self._records.touches(_TOUCHES_AT_ONCE):
            minutes: dict[str, set[int]] = {}
            for _, gateway, minute_us in touches:
                minutes.setdefault(gateway, set()).add(minute_us)
            for gateway, own in _RANDOM.sample(list(minutes.items()), len(minutes)):
                for profile in self._setups.of(gateway).profiles:
                    await self._revise_profile(gateway, profile, own)
                await asyncio.sleep(0)
            self._change.handled = touches[-1][0]
            await self._store()
            if len(touches) < _TOUCHES_AT_ONCE:
                return

    async def _revise_profile(self, gateway: str, profile: Profile, minutes: set[int]) -> None:
        pointer_us = self._pointer(gateway, profile)
        if profile.taf == 2:
            # One start is enough, since all later periods follow.
            inside = (each for each in minutes if each >= profile.base_us - QUARTER_US // 2)
            minutes = {max(min(inside, default=pointer_us), profile.since_us)}
        spans = {span for each in minutes for span in self._touched(profile, each, pointer_us)}
        for span in sorted(spans):
            if _due_us(profile, span[1]) > now_us():
                # It was issued while the clock was ahead.
                self._point(gateway, profile, span[0])
                self._plan(gateway, 0)
                return
            await self._evaluate(gateway, profile, span, again=True)

    async def tidy(self) -> None:
        while True:
            with suppress(UnavailableError):
                await self._drop_old_marks()
                while await self._records.tidy(now_us(), self._keep_us + DAY_US):
                    pass
            await asyncio.sleep(_TIDY_S)

    async def _drop_old_marks(self) -> None:
        """Those at midnight stay for the charts of months and years."""
        at_us: int | None = MIN_US
        before_us = now_us() - self._keep_us
        while (at_us := await self._records.next_quarter(at_us or 0)) and at_us < before_us:
            day_start = periods.around(at_us, "day", self._setups.zone)[0] == at_us
            if not day_start or at_us < now_us() - _DAY_STARTS_KEPT_US:
                await self._records.drop_marks(at_us, before_us)
