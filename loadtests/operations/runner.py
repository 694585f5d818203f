"""One run of the operations campaign: start the site, replay the weeks, and check."""

import asyncio
import time
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from random import Random

from loadtests import waiting
from loadtests.operations import bills
from loadtests.operations.findings import (
    Finding,
    OperationsResult,
    Stage,
    TakenStep,
    blame,
    when_replayed,
)
from loadtests.operations.readings import LAST_READINGS, SentReadings
from loadtests.operations.site import Json, OperatedSite
from loadtests.operations.steps import STEPS, SilentTroubleError
from loadtests.operations.tariff import Tariff
from loadtests.operations.truth import Truth
from loadtests.scenario_schema import StepName
from meter_emulator.directory import Directory
from meter_emulator.emulation import Emulation
from meter_emulator.schedule import Schedule
from meter_emulator.sources import messy_source
from vsmgw.errors import VsmgwError
from vsmgw.failurelog import Component, FailureKind
from vsmgw.fleet import Progress, labels
from vsmgw.metering import periods
from vsmgw.metering.periods import QUARTER_US, SECOND_US, Period
from vsmgw.metering.times import now_us, parse_time
from vsmgw.site import Site
from vsmgw.site.config import load_zone

# Meters go on for this long after the last bill, so that a gateway can see how a glitch ended.
_HINDSIGHT_US = 48 * QUARTER_US
# About as long as a step takes, so that the two overlap.
_STAGE_S = 2.5
_GIVE_UP_S = 90
# The host has done all that it will do when it has sent nothing for this long.
_QUIET_S = 3
# A verdict against it is held back for longer, in case the machine is busy.
_QUIET_IF_WRONG_S = 10
_LONGEST_SETTLING_S = 300


class OperationsRunner:
    """Takes a site that has been made, but not started, through the campaign."""

    def __init__(self, site: OperatedSite, days: int, seed: int, progress: Progress) -> None:
        self._site = site
        self._seed = seed
        self._progress = progress
        self._began_us = now_us()
        zone = load_zone(Site(site.root).config.gateway.timezone)
        first_day = periods.local_date(self._began_us, zone) - timedelta(days=days + 1)
        tariff = Tariff(first_day, days, zone)
        entries = Directory(site.root).select(())
        start_us = tariff.span.start_us
        self._sources = {
            entry.meter: messy_source(entry, seed=seed, format_name="mixed", start_us=start_us)
            for entry in entries
        }
        truths = [
            Truth(entry.gateway, entry.meter, self._sources[entry.meter].meter, tariff.span)
            for entry in entries
        ]
        self._replayed = [truth.name for truth in truths if truth.is_replayed]
        self._live = [
            name for name, source in self._sources.items() if not source.meter.character.has_clock
        ]
        self._sent = SentReadings(self._sources)
        self._stages: list[Stage] = []
        self._result = OperationsResult(tariff=tariff, truths=truths)

    async def run(self, names: Sequence[StepName], label_name: str | None) -> OperationsResult:
        site = self._site
        site.profile_file.write_text(self._result.tariff.profile_file())
        await site.up()
        status = await site.host_status()
        if status is None:
            raise VsmgwError("the host has started, but does not tell its status")
        self._result.label = labels.label(label_name, status.version, status.build)
        await site.run("admin", "configure", site.root, site.profile_file, "--all")
        try:
            await self._operate(names)
            self._progress("Checking")
            await self._check()
        except VsmgwError as error:
            self._find("unavailable", f"the campaign could not go on: {error}")
        return self._result

    def _find(
        self,
        kind: FailureKind,
        detail: str,
        *,
        gateways: int | None = None,
        component: Component = "gateway",
        start: datetime | None = None,
    ) -> None:
        gateways = gateways or len(self._sources)
        detected = datetime.now(UTC)
        finding = Finding(kind, detail, gateways, component, start or detected, detected)
        self._result.findings.append(finding)

    def _emulation(self, meters: Sequence[str], schedule: Schedule) -> Emulation:
        directory = Directory(self._site.root)
        return Emulation(
            directory,
            directory.select(meters),
            lambda entry: self._sources[entry.meter],
            schedule,
            self._sent,
            give_up_s=_GIVE_UP_S,
        )

    async def _emulate(self, emulation: Emulation) -> None:
        summary = await emulation.run()
        if summary.error:
            raise VsmgwError(summary.error)

    async def _operate(self, names: Sequence[StepName]) -> None:
        live = self._emulation(self._live, Schedule(now_us() // SECOND_US * SECOND_US, SECOND_US))
        try:
            async with asyncio.TaskGroup() as group:
                group.create_task(self._emulate(live), name="live meters")
                await self._replay(names)
                await self._await_live_readings()
                live.interrupt()
        except* VsmgwError as errors:
            raise errors.exceptions[0] from None

    async def _replay(self, names: Sequence[StepName]) -> None:
        """The first stage has no step, so that every step has some history to harm."""
        shuffled = Random(self._seed).sample(names, len(names))
        start_us, end_us = self._result.tariff.span
        quarters = (end_us + _HINDSIGHT_US - start_us) // QUARTER_US
        stages = len(shuffled) + 1
        for stage, name in enumerate([None, *shuffled]):
            first = quarters * stage // stages
            count = quarters * (stage + 1) // stages - first
            speed = count * QUARTER_US / SECOND_US / _STAGE_S
            schedule = Schedule(start_us + first * QUARTER_US, QUARTER_US, speed, count)
            emulation = self._emulation(self._replayed, schedule)
            step = name and asyncio.create_task(self._take(name, schedule.start_us), name=name)
            simulated = Period(schedule.start_us, schedule.start_us + count * QUARTER_US)
            began = datetime.now(UTC)
            try:
                await self._emulate(emulation)
                self._stages.append(Stage(simulated, began, datetime.now(UTC)))
                if step:
                    await step
            finally:
                if step:
                    step.cancel()

    async def _take(self, name: StepName, simulated_us: int) -> None:
        began = datetime.now(UTC)
        step = STEPS[name]
        try:
            effect = await step.take(self._site, Random(f"{self._seed}/{name}"))
        except SilentTroubleError as error:
            effect = str(error)
            self._find("wrong", f"{name}: {error}", component=step.component, start=began)
        except VsmgwError as error:
            effect = str(error)
            await self._start_again(f"{name}: {error}", step.component)
        self._result.steps.append(TakenStep(name, simulated_us, began, datetime.now(UTC), effect))
        self._progress(f"{name}: {effect}")

    async def _start_again(self, problem: str, component: Component) -> None:
        """A failed step is an outage until `up` has the site running."""
        self._find("unavailable", problem, component=component)
        findings = self._result.findings
        index = len(findings) - 1
        await self._site.up()
        findings[index] = findings[index]._replace(recovered=datetime.now(UTC))

    async def _await_live_readings(self) -> None:
        """Some that were sent when all was well again. libfaketime needs a second for that."""
        await asyncio.sleep(1)
        wanted = {name: self._sent.count_of(name) + LAST_READINGS for name in self._live}
        await waiting.until(
            lambda: all(self._sent.count_of(name) >= count for name, count in wanted.items()),
            _GIVE_UP_S,
        )

    async def _settle(self, quiet_s: float) -> object:
        """Waits until the host has nothing more to send. Returns how much it has sent."""
        deadline = time.monotonic() + _LONGEST_SETTLING_S
        sent: object = None
        quiet_since = time.monotonic()
        while time.monotonic() - quiet_since < quiet_s:
            if time.monotonic() > deadline:
                raise VsmgwError("the host did not finish forwarding")
            await asyncio.sleep(0.2)
            status = await self._site.host_status()
            figures = status.figures if status else {}
            is_idle = figures.get("backlog") == 0 and figures.get("unsent_results") == 0
            counts = (figures.get("forwarded"), figures.get("results"))
            if counts != sent or not is_idle:
                sent = counts
                quiet_since = time.monotonic()
        return sent

    async def _check(self) -> None:
        result = self._result
        sent = await self._settle(_QUIET_S)
        await self._grade_bills()
        while any(bill.grade == "wrong" for bill in result.bills):
            sent_before = sent
            sent = await self._settle(_QUIET_IF_WRONG_S)
            if sent == sent_before:
                break
            await self._grade_bills()
        self._find_wrong_bills()
        rows = await self._site.json_lines("export")
        await self._check_readings(rows)
        self._check_live_meters(rows)

    async def _grade_bills(self) -> None:
        result = self._result
        issued = await self._site.json_lines("results")
        result.bills = list(bills.grade_bills(issued, result.truths, result.tariff))
        result.future_results = len(bills.for_the_future(issued, now_us()))

    def _find_wrong_bills(self) -> None:
        """One failure for each household, since one fault tends to spoil many of its bills."""
        result = self._result
        for truth in result.truths:
            own = [bill for bill in result.bills if bill.meter == truth.name]
            if wrong := [bill for bill in own if bill.grade == "wrong"]:
                first = min(wrong, key=lambda bill: bill.period.end_us)
                detail = f"{len(wrong)} wrong bill(s), such as {first}"
                due = when_replayed(first.period.end_us, self._stages)
                self._find("wrong", detail, gateways=1, start=due)
        if result.future_results:
            self._find("wrong", f"{result.future_results} results are for the future")

    async def _check_readings(self, rows: Sequence[Json]) -> None:
        result = self._result
        verdict = self._sent.check(rows, await self._site.json_lines("export", "--conflicts"))
        result.verdict = verdict
        in_journal = self._sent.check(await asyncio.to_thread(self._site.household_readings))
        result.lost_from_journal = in_journal.lost
        if verdict.lost:
            detail = f"{verdict.lost} readings are not in the store"
            self._find("lost", detail, component=blame(verdict, in_journal))
        if wrong := verdict.duplicated + verdict.altered + verdict.unexpected:
            detail = f"{wrong} readings are duplicated, altered or unexpected"
            self._find("wrong", detail, component=blame(verdict, in_journal))
        if result.lost_from_journal:
            self._find("lost", f"{result.lost_from_journal} readings have left the journal")

    def _check_live_meters(self, rows: Sequence[Json]) -> None:
        """They are sound, so a wrong clock of the host's must not mark them for good."""
        for name in self._live:
            if flags := self._sent.last_flags(name, rows):
                detail = f"right readings of {name} are still flagged {', '.join(sorted(flags))}"
                self._find("wrong", detail, gateways=1)
        run_us = range(self._began_us - QUARTER_US, now_us() + QUARTER_US)
        believed = (row for row in rows if row["meter"] in self._live and row["status"] == "ok")
        self._result.misdated = sum(1 for row in believed if parse_time(row["time"]) not in run_us)
