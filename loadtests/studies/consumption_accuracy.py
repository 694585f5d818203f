"""How near `vsmgw consumption --by month` comes to the true energy of messy meters.

python -m loadtests.studies.consumption_accuracy [--households 200] [--seed 1]

Each household has one of the emulator's characters, one of several rhythms, and one of the months
in which the clocks change. Its readings pass through the gateway's own timeline and plausibility
checks, either as they are taken or all at once, as after an outage. A meter with incidents is
reset or swapped about three times a month. Each such household is reported twice: as it is, and
after those have been entered, as with `vsmgw meter replace`. As many meters of other media follow.
"""

import logging
import sys
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from datetime import date
from decimal import Decimal
from itertools import cycle
from pathlib import Path
from random import Random
from typing import NamedTuple
from zoneinfo import ZoneInfo

import click

from loadtests import archive
from meter_emulator.mess import MessyMeter, character_at
from meter_emulator.mess.incidents import Change
from meter_emulator.model import Household
from meter_emulator.model.media import Display, GasMeter, HeatMeter, WaterMeter
from vsmgw.cli.common import late_progress
from vsmgw.consumption.curve import Quality
from vsmgw.consumption.report import open_report
from vsmgw.consumption.request import Request
from vsmgw.consumption.rows import Row
from vsmgw.gateway.lmn.meter_states import MeterStates, Sender
from vsmgw.gateway.lmn.recorder import Recorder
from vsmgw.gateway.lmn.resends import DigestKeeper
from vsmgw.gateway.lmn.timeline import Timeline
from vsmgw.gateway.metrics import Stats
from vsmgw.metering import body, periods
from vsmgw.metering.periods import DAY_US, SECOND_US, Period
from vsmgw.metering.series import IMPORTED
from vsmgw.metering.swaps import Swap
from vsmgw.service.clock import Clock
from vsmgw.service.lifecycle import SiteView
from vsmgw.site import Site
from vsmgw.site.setup import create_site
from vsmgw.storage.journal import Commit, Entry, MeterState

TOLERANCE = Decimal("0.001")
CALM = "no incident"
ENTERED = "incidents, swaps entered"
_ZONE = ZoneInfo("Europe/Berlin")
_MONTHS = [
    periods.around(periods.midnight(day, _ZONE), "month", _ZONE)
    for day in (date(2026, 3, 1), date(2026, 10, 1))
]


class Rhythm(NamedTuple):
    """A meter sends every `every_s`, and up to `latest_s` after the grid."""

    name: str
    every_s: int
    latest_s: int


RHYTHMS = (
    Rhythm("15 min, on the grid", 900, 0),
    Rhythm("15 min, off the grid", 900, 899),
    Rhythm("5 min, off the grid", 300, 299),
    Rhythm("1 min, off the grid", 60, 59),
    Rhythm("hourly, up to 55 s late", 3600, 55),
)
_OTHER_METERS: list[tuple[Rhythm, Callable[[int, str, ZoneInfo], Display], str]] = [
    (Rhythm(f"{medium}, {how_often}", every_s, every_s - 1), kind, code)
    for medium, kind, code in (
        ("gas", GasMeter, "7-0:3.0.0"),
        ("water", WaterMeter, "8-0:1.0.0"),
        ("heat", HeatMeter, "6-0:1.0.0"),
    )
    for how_often, every_s in (("hourly", 3600), ("daily", 86_400))
]


class Outcome(NamedTuple):
    """One household's month."""

    rhythm: Rhythm
    fate: str
    row: Row
    true_use: Decimal

    @property
    def is_complete(self) -> bool:
        return self.row.quality < Quality.INCOMPLETE

    @property
    def error(self) -> Decimal:
        """As a share of the true use."""
        return ((self.row.value or 0) - self.true_use) / self.true_use

    @property
    def is_wrong(self) -> bool:
        """Even an incomplete month must not bill more than was used, unless it says so."""
        if self.is_complete:
            return abs(self.error) > TOLERANCE
        return self.error > TOLERANCE and "interpolation" not in (self.row.note or "")


class _SetClock(Clock):
    """A gateway's clock that shows what it is set to."""

    time_us = 0

    def now_us(self) -> int:
        return self.time_us


def _delivered(
    view: SiteView, name: str, meter: MessyMeter, dues_us: range, *, is_live: bool
) -> list[Entry]:
    clock = _SetClock()
    stats = Stats()
    recorder = Recorder(view, {}, MeterStates(view, {}, clock).refusals, stats, clock)
    timeline = Timeline(recorder, DigestKeeper(()), stats)
    sender = Sender(name, MeterState(view.registry.meters[name].gateway))
    commit = Commit()
    for due_us in dues_us:
        clock.time_us = due_us if is_live else dues_us.stop
        recorder.read_clock()
        if (reading := meter.report(due_us)) and reading.time_us is not None:
            timeline.add_reading(sender, reading.time_us, body.pack(reading), commit)
    return commit.entries


def _true_use(meter: Display, code: str, month: Period) -> Decimal:
    first, last = (meter.reading(time_us).values[code].value for time_us in month)
    return last - first


def _swaps(meter: MessyMeter, until_us: int) -> list[Swap]:
    """What a fitter would have noted of each reset and swap."""
    found = []
    for incident in meter.incidents(until_us):
        if isinstance(incident, Change):
            old = meter.true_reading(incident.start_us - 1)
            new = meter.true_reading(incident.start_us)
            found.append(Swap(incident.start_us, old.values, new.values, old.serial, new.serial))
    return found


def outcomes(site: Site, seed: int, rhythms: Sequence[Rhythm] = RHYTHMS) -> Iterator[Outcome]:
    """Of each meter of a new site."""
    view = SiteView(site, "h1")
    random = Random(seed)
    for position, name in enumerate(view.registry.meters):
        rhythm = rhythms[position % len(rhythms)]
        month = random.choice(_MONTHS)
        start_us = month.start_us - 3 * DAY_US
        late_us = random.randint(0, rhythm.latest_s) * SECOND_US
        dues_us = range(start_us + late_us, month.end_us + DAY_US, rhythm.every_s * SECOND_US)
        household = Household(seed, name, _ZONE)
        meter = MessyMeter(household, character_at(position), start_us, with_gas=False)
        archive.fill(site, _delivered(view, name, meter, dues_us, is_live=random.random() < 0.5))
        request = Request(*month, by="month", meters=(name,), codes=(IMPORTED,))
        (subject,) = request.subjects(view.registry)
        for fate, swaps in _fates(meter, dues_us.stop).items():
            subject.meter.swaps = swaps
            with open_report(site, request) as report:
                (row,) = report.rows(subject)
            yield Outcome(rhythm, fate, row, _true_use(household, IMPORTED, month))


def _fates(meter: MessyMeter, until_us: int) -> dict[str, list[Swap]]:
    """Each with the swaps that are entered."""
    if not meter.character.sends:
        return {"never sends": []}
    if not meter.character.has_incidents:
        return {CALM: []}
    return {"incidents": [], ENTERED: _swaps(meter, until_us)}


def other_media(site: Site, seed: int) -> Iterator[Outcome]:
    """Of each meter of a new site. They have no incidents, and send at any time of their own."""
    registry = site.registry()
    random = Random(seed)
    for name, (rhythm, kind, code) in zip(registry.meters, cycle(_OTHER_METERS)):
        month = random.choice(_MONTHS)
        meter = kind(seed, name, _ZONE)
        start_us = month.start_us - 2 * DAY_US + random.randint(0, rhythm.latest_s) * SECOND_US
        times_us = range(start_us, month.end_us + 2 * DAY_US, rhythm.every_s * SECOND_US)
        gateway = registry.meters[name].gateway
        archive.fill(site, ((gateway, name, at, body.pack(meter.reading(at))) for at in times_us))
        request = Request(*month, by="month", meters=(name,), codes=(code,))
        (subject,) = request.subjects(registry)
        with open_report(site, request) as report:
            (row,) = report.rows(subject)
        yield Outcome(rhythm, CALM, row, _true_use(meter, code, month))


def _print_line(title: str, found: Sequence[Outcome]) -> None:
    qualities = Counter(each.row.quality.name.lower() for each in found)
    errors = [abs(each.error) for each in found if each.is_complete]
    worst = f"; the worst complete one is {max(errors):.3%} off" if errors else ""
    shares = sorted(1 + each.error for each in found if each.row.quality is Quality.INCOMPLETE)
    known = f"; incomplete ones have {shares[0]:.2%} to {shares[-1]:.2%}" if shares else ""
    print(f"{title:<26} {len(found):>4}: {dict(qualities)}{worst}{known}")


@click.command(help=__doc__)
@click.option("--households", default=200, show_default=True)
@click.option("--seed", default=1, show_default=True)
def main(households: int, seed: int) -> None:
    with tempfile.TemporaryDirectory(prefix="vsmgw-") as folder:
        site = create_site(Path(folder, "site"), households)
        # The gateway's code logs each flagged reading.
        logging.disable(logging.WARNING)
        progress = late_progress()
        found = []
        for outcome in outcomes(site, seed):
            progress(f"{outcome.row.meter} of {households}")
            found.append(outcome)
        others = list(other_media(create_site(Path(folder, "others"), households), seed))
    for fate in sorted({each.fate for each in found}):
        _print_line(fate, [each for each in found if each.fate == fate])
    print("Without incidents, or with their swaps entered:")
    fit = [each for each in found if each.fate in (CALM, ENTERED)]
    for rhythm in RHYTHMS:
        _print_line(rhythm.name, [each for each in fit if each.rhythm == rhythm])
    for each in fit:
        if not each.is_complete:
            print(f"Incomplete, with {1 + each.error:.2%}: {each.rhythm.name}; {each.row.note}")
    print("Other media:")
    for rhythm, _, _ in _OTHER_METERS:
        _print_line(rhythm.name, [each for each in others if each.rhythm == rhythm])
    wrong = [each for each in found + others if each.is_wrong]
    for each in wrong:
        print(f"WRONG by {each.error:.3%}: {each.rhythm.name}, {each.row}")
    if wrong:
        sys.exit(1)


if __name__ == "__main__":
    main()
