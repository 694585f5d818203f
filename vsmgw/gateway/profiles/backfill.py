"""Takes readings with the status `wrong_serial` into the series, once their serial is expected.

A swap is mostly entered days after the new device began to send, and a typo is mended as late. The
intake has kept those readings out of the series, and has noted their span in the meter's state.

When a meter's expected serials change, the leader reads that span from the journal again, and
judges it as the intake would have. It adds the quarter-hour values, and hands the rest to the
evaluator as an entered change (entered.py). That revises the results, and then stores a digest of
what was done. Values may be added twice without harm, so after a crash it all begins anew.
"""

import asyncio
from hashlib import blake2b

import msgspec

from vsmgw.gateway.history import history_pages
from vsmgw.gateway.profiles.entered import Entered, EnteredChanges
from vsmgw.gateway.profiles.gateway_configs import GatewayConfigs
from vsmgw.metering import body, serials, series, swap_baselines
from vsmgw.metering.continuity import CONTEXT_US
from vsmgw.metering.history import History
from vsmgw.metering.logbook import Note
from vsmgw.metering.periods import Period, quarter_of
from vsmgw.metering.plausibility import Finding, Judge
from vsmgw.metering.times import MAX_US, format_time
from vsmgw.service import logs
from vsmgw.service.clock import Clock
from vsmgw.service.lifecycle import SiteView
from vsmgw.site.registry import Meter, Registry
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.journal import Entry, Journal, MeterState
from vsmgw.storage.record_rows import lead_in_entries

# Time for every replica to learn of a change, and to commit what it has flagged before that.
_SETTLE_S = 5
# Meters are acknowledged between two steps.
_STEP_READINGS = 200


def _expectation(meter: Meter) -> bytes:
    """All that says which device is expected when."""
    swaps = [(swap.at_us, swap.old_serial) for swap in meter.swaps]
    return msgspec.msgpack.encode((meter.serial, swaps))


def _digest(meter: Meter, state: MeterState) -> bytes:
    """While a wrong device goes on sending, its span grows, and holds nothing new to take."""
    wrong = state.wrong_serial
    goes_on = wrong is not None and not serials.is_expected(
        meter.serial, meter.swaps, wrong.serial, wrong.time_us
    )
    span = None if goes_on else state.strangers_us
    return blake2b(_expectation(meter) + msgspec.msgpack.encode(span), digest_size=8).digest()


def _nearest(entries: list[Entry]) -> list[Entry]:
    """Of one meter's entries in the order of time, those that the series would keep."""
    nearest: dict[tuple[int, bytes], Entry] = {}
    for entry in sorted(entries, key=_distance_us):
        _, _, time_us, data = entry
        if counters := series.counters_of(data):
            layout, _ = counters
            nearest.setdefault((quarter_of(time_us), layout), entry)
    return list(nearest.values())


def _distance_us(entry: Entry) -> int:
    _, _, time_us, _ = entry
    return abs(time_us - quarter_of(time_us))


class _Rejudging:
    """Judges one meter's readings in the order of time, with a history of its own."""

    def __init__(self, meter: Meter, judge: Judge) -> None:
        self._meter = meter
        self._judge = judge
        self._history = History()
        self.taken = 0
        self.first_us = 0
        self.last_us = 0

    def entries_for_series(self, entries: list[Entry]) -> list[Entry]:
        found = [each for entry in entries for each in self._judged(entry)]
        # Lead-ins too, since a profile that interpolates may come later and would not find them.
        return _nearest(found) + lead_in_entries(found)

    def _judged(self, entry: Entry) -> list[Entry]:
        """Readings that the intake has judged only give the history that the others need."""
        gateway, name, time_us, data = entry
        meter = self._meter
        reading = body.unpack(time_us, data)
        if reading.status.startswith("clock_"):
            return []
        if not serials.is_expected(meter.serial, meter.swaps, reading.serial, time_us):
            return []
        is_stranger = reading.status == serials.WRONG_SERIAL
        if is_stranger and not serials.expected_at(meter.serial, meter.swaps, time_us):
            # Clearing the expected serial does not say whose the flagged readings were.
            return []
        if passed := [swap for swap in meter.swaps if swap.at_us <= time_us]:
            swap_baselines.follow(self._history, passed[-1], time_us, data)
        # Its status says that its time was plausible when it came.
        finding = self._judge.examine(self._history, time_us, data, time_us) or Finding()
        if not is_stranger:
            return []
        self.taken += 1
        self.first_us = self.first_us or time_us
        self.last_us = time_us
        bodies = [body.with_status(data, finding.status, finding.implausible)]
        bodies += map(series.restart_body, filter(series.is_counter, finding.restarted))
        return [(gateway, name, time_us, each) for each in bodies]


class SerialBackfill:
    """Follows the registry, and backfills the series of each meter whose serials have changed."""

    def __init__(
        self,
        view: SiteView,
        journal: Journal,
        configs: GatewayConfigs,
        entered: EnteredChanges,
        clock: Clock,
    ) -> None:
        self._view = view
        self._journal = journal
        self._configs = configs
        self._entered = entered
        self._clock = clock
        self._judge = Judge(view.site.config.gateway.power_limits.max_w)
        # By meter, what has been dealt with since this replica began to lead.
        self._expectations: dict[str, bytes] = {}

    async def run(self) -> None:
        done_with = None
        while True:
            registry = self._view.registry
            await self._clock.sleep(_SETTLE_S)
            if registry is done_with:
                continue
            try:
                await self._follow(registry)
                done_with = registry
            except UnavailableError as error:
                logs.warning("cannot backfill the series", detail=str(error))

    async def _follow(self, registry: Registry) -> None:
        expectations = {
            name: _expectation(meter)
            for name, meter in registry.meters.items()
            if (meter.serial or meter.swaps) and registry.host_of(name) == self._view.service
        }
        changed = [
            name for name, each in expectations.items() if each != self._expectations.get(name)
        ]
        states = await self._journal.meter_states() if changed else {}
        for name in changed:
            current = self._view.registry.meters.get(name)
            if current is None or _expectation(current) != expectations[name]:
                # The entry was a slip, and the next look goes by the new one.
                del expectations[name]
            elif name in states:
                await self._backfill(name, registry.meters[name], states[name])
        self._expectations = expectations

    async def _backfill(self, name: str, meter: Meter, state: MeterState) -> None:
        if state.strangers_us is None:
            return
        gateway = meter.gateway
        key = f"serials {name}"
        digest = _digest(meter, state)
        if await self._journal.records.document("entered", gateway, key) == digest:
            return
        first_us, last_us = state.strangers_us
        done = await self._add_values(name, meter, Period(first_us - CONTEXT_US, last_us + 1))
        if not done.taken:
            self._entered.add(Entered(gateway, key, MAX_US, [], digest))
            return
        span = f"from {format_time(done.first_us)} to {format_time(done.last_us)}"
        detail = f"{name}: {done.taken} reading(s) {span}, whose serial is expected now"
        notes = [Note(gateway, "calibration", "readings accepted", detail)]
        reach_us = CONTEXT_US + self._configs.of(gateway).interpolation_us
        self._entered.add(Entered(gateway, key, done.first_us - reach_us, notes, digest))

    async def _add_values(self, name: str, meter: Meter, span: Period) -> _Rejudging:
        rejudging = _Rejudging(meter, self._judge)
        async for page in history_pages(self._journal, meter.gateway, *span):
            for start in range(0, len(page), _STEP_READINGS):
                step = self._kept(name, meter.gateway, page[start : start + _STEP_READINGS])
                if entries := rejudging.entries_for_series(step):
                    now_us = self._clock.now_us()
                    await self._journal.records.add_quarter_hour_values(now_us, entries)
                await asyncio.sleep(0)
        return rejudging

    def _kept(self, name: str, gateway: str, entries: list[Entry]) -> list[Entry]:
        """The meter's own, as far as they are not erased by now."""
        erasure = self._view.registry.erasure_of(gateway)
        return [
            (gateway, meter, time_us, data)
            for _, meter, time_us, data in entries
            if meter == name and not (erasure and erasure.covers(meter, time_us))
        ]
