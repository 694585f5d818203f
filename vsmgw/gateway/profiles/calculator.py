"""Works out what a profile gives for one period, from the journal."""

import hmac
from collections.abc import AsyncIterator, Sequence
from datetime import timedelta, tzinfo

from vsmgw.metering import body, periods, series, tariffs
from vsmgw.metering.periods import DAY_US, QUARTER_US
from vsmgw.metering.profiles import Profile, Setup
from vsmgw.metering.series import EXPORTED, IMPORTED, Point
from vsmgw.metering.tariffs import Json
from vsmgw.metering.times import format_time
from vsmgw.storage.journal import Entry, Journal

VERSION = 1
DAY_STARTS = 42
_PAGE = 2000
_LOOK_BACK_US = 100 * DAY_US


async def entries(
    journal: Journal, gateway: str, from_us: int, to_us: int
) -> AsyncIterator[list[Entry]]:
    after = (from_us, "")
    while page := await journal.history(gateway, after, to_us, _PAGE):
        yield page
        if len(page) < _PAGE:
            return
        after = (page[-1][2], page[-1][1])


def _alias(setup: Setup, *parts: object) -> str:
    return hmac.digest(setup.secret, repr(parts).encode(), "sha256").hex()[:32]


class Calculator:
    def __init__(self, journal: Journal, zone: tzinfo) -> None:
        self._journal, self._zone = journal, zone

    async def _lines(
        self, meter: str, codes: Sequence[str], quarters: Sequence[int]
    ) -> dict[str, list[Point]]:
        marks = await self._journal.records.marks(meter, quarters)
        if not series.are_sums(marks, codes):
            return tariffs.punctual(marks, codes)
        # Only a longer look shows whether a sum has all of the meter's registers.
        first_us, wanted = marks[0].quarter_us, set(quarters)
        before = range(first_us - DAY_US, first_us, QUARTER_US)
        found = tariffs.punctual(marks + await self._journal.records.marks(meter, before), codes)
        return {code: [p for p in line if p.quarter_us in wanted] for code, line in found.items()}

    async def day_starts(self, meters: Sequence[str], now_us: int) -> list[Json]:
        """TAF6."""
        today = periods.local_date(now_us, self._zone)
        days = (today - timedelta(days=back) for back in reversed(range(DAY_STARTS)))
        quarters, found = [periods.midnight(day, self._zone) for day in days], []
        for meter in meters:
            lines = await self._lines(meter, (IMPORTED, EXPORTED), quarters)
            found.append({"meter": meter, "readings": tariffs.readings_at(lines, quarters)})
        return found

    async def _billed(self, profile: Profile, meter: str, start: int, end: int) -> tuple[Json, int]:
        if profile.taf != 2:
            quarters = range(end if profile.taf == 1 else start + QUARTER_US, end + 1, QUARTER_US)
            lines = await self._lines(meter, profile.obis, quarters)
            return {"readings": tariffs.readings_at(lines, quarters)}, sum(map(len, lines.values()))
        lines = await self._lines(meter, profile.obis, range(start, end + 1, QUARTER_US))
        if any(line and line[0].quarter_us > start for line in lines.values()):
            earlier = range(max(profile.base_us, start - _LOOK_BACK_US), start, QUARTER_US)
            for code, line in (await self._lines(meter, profile.obis, earlier)).items():
                if lines[code] and lines[code][0].quarter_us > start:
                    lines[code][:0] = line[-1:]
        counters = {
            code: tariffs.registers(line, profile.week, start, end, self._zone, profile.since_us)
            for code, line in lines.items()
        }
        # Without the earlier point, which a late reading may replace.
        weight = sum(each.quarter_us > start for line in lines.values() for each in line)
        return {"counters": counters}, weight

    async def _sampled(
        self, gateway: str, profile: Profile, meters: Sequence[str], start: int, end: int
    ) -> dict[str, tuple[Json, int]]:
        samplers = {
            meter: tariffs.Sampler(profile.obis, profile.every_s, exact_times=not profile.pseudonym)
            for meter in meters
        }
        async for page in entries(self._journal, gateway, start, end):
            for _, meter, time_us, data in page:
                if meter in samplers:
                    samplers[meter].add(time_us, body.unpack(time_us, data))
        found = {meter: sampler.readings() for meter, sampler in samplers.items()}
        return {meter: ({"readings": rows}, len(rows)) for meter, rows in found.items() if rows}

    async def result(
        self,
        gateway: str,
        meters: Sequence[str],
        setup: Setup,
        profile: Profile,
        start: int,
        end: int,
    ) -> tuple[Json, int]:
        """The result without its revision, and how many values it rests on."""
        chosen = profile.meters if profile.named_meter else meters
        if profile.for_billing:
            found = {meter: await self._billed(profile, meter, start, end) for meter in chosen}
        else:
            found = await self._sampled(gateway, profile, chosen, start, end)
        names = {meter: meter for meter in found if found[meter][1] or meter in profile.meters}
        sender = {"gateway": gateway, "profile": profile.name}
        if profile.pseudonym:
            sender = {"pseudonym": _alias(setup, profile.recipient)}
            names = {_alias(setup, profile.recipient, meter): meter for meter in names}
        result = {
            "version": VERSION,
            "id": _alias(setup, profile.recipient, profile.key, start),
            **sender,
            "taf": profile.taf,
            "from": format_time(start),
            "to": format_time(end),
            "meters": [{"meter": name, **found[names[name]][0]} for name in sorted(names)],
        }
        return result, sum(weight for _, weight in found.values())
