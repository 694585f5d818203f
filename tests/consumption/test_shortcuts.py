"""Each shortcut gives what the plain rule gives, and takes no more of a longer history."""

from decimal import Decimal
from fractions import Fraction
from itertools import pairwise
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.consumption.helpers import IMPORT, Flat, at, reading, steady
from vsmgw.consumption import fetching
from vsmgw.consumption.curve import Curve
from vsmgw.consumption.decoding import Column
from vsmgw.consumption.line import Line
from vsmgw.consumption.validation import validated
from vsmgw.metering import continuity
from vsmgw.metering.continuity import PowerLimits
from vsmgw.metering.interpolation import Sample, value_at
from vsmgw.metering.periods import DAY_US, HOUR_US, MINUTE_US, QUARTER_US
from vsmgw.metering.series import Point
from vsmgw.storage.scanner import Layouts

LIMITS = PowerLimits(max_w=500_000, household_w=70_000)


@given(st.integers(0, 10**6), st.integers(0, 10**4), st.integers(0, 40), st.integers(1, 40))
def test_an_estimate_is_the_nearest_value_with_the_readings_decimals(first, rise, before, after):
    earlier = Sample(-before, Decimal(first).scaleb(-2))
    later = Sample(after, Decimal(first + rise).scaleb(-2))
    expected = first + round(Fraction(rise * before, before + after))
    assert value_at(0, earlier, later) == Decimal(expected).scaleb(-2)


def test_an_estimate_between_round_values_has_whole_units():
    assert value_at(1, Sample(0, Decimal("1E+3")), Sample(3, Decimal("2E+3"))) == 1333


@given(st.sets(st.integers(1, 9)), st.sets(st.integers(0, 130), min_size=2), st.integers(0, 60))
def test_amounts_are_the_uses_between_the_edges(breaks, edges, known_from):
    line = Line()
    for n in range(10):
        line.append((10 + n * n) * MINUTE_US, b"%d.5" % (70 * n), None)
    curve = Curve(line, breaks, (), 12 * MINUTE_US, known_from * MINUTE_US)
    edges_us = sorted(edge * MINUTE_US for edge in edges)
    expected = [curve.use(*period).value or 0 for period in pairwise(edges_us)]
    assert [amount or 0 for amount in curve.amounts(edges_us)] == expected


def glitching_line(random, step_us, scale):
    line = Line()
    value = 500 * scale
    serial = "A"
    for time_us in range(0, 300 * step_us, step_us):
        value += random.randrange(scale)
        shown = value
        if random.random() < 0.03:
            shown = max(value + random.choice((-300, -3, 3, 40, 300, 9000)) * scale, 1)
            if random.random() < 0.5:
                value = shown
        if random.random() < 0.005:
            serial += "A"
        if random.random() < 0.005:
            line.restarts_us.add(time_us)
        line.append(time_us, b"%d" % shown, serial)
    return line


@pytest.mark.parametrize(
    ("column", "step_us", "scale"),
    [(Column(IMPORT, "Wh"), QUARTER_US, 1000), (Column("7-0:3.0.0", "m3"), 12 * HOUR_US, 3)],
)
def test_checking_the_doubtful_parts_is_checking_the_whole_line(column, step_us, scale):
    for seed in range(40):
        line = glitching_line(Random(seed), step_us, scale)
        points = [
            Point(
                time_us,
                time_us,
                line.value(n),
                column.unit,
                line.serials[n],
                time_us in line.restarts_us,
            )
            for n, time_us in enumerate(line.times_us)
        ]
        expected = continuity.checked(points, LIMITS.of_counter(*column))
        kept, breaks_us, _ = validated(column, line, LIMITS)
        assert kept.times_us == [point.time_us for point in expected], seed
        pairs = pairwise(expected)
        assert breaks_us == {
            later.time_us for earlier, later in pairs if earlier.stretch != later.stretch
        }, seed


def glitching_minutes(random):
    """A meter that sends each minute, and has one incident."""
    start_us = at("2026-01-12") + random.randrange(DAY_US - 5 * HOUR_US)
    end_us = start_us + random.choice((2, 20, 200)) * MINUTE_US
    incident = random.choice(("jump", "dip", "reset", "silence", "swap", "unit"))
    wh = 5_000_000
    for time_us in range(at("2026-01-11T18:00:25"), at("2026-01-13T02:00"), MINUTE_US):
        wh += random.randrange(20)
        is_after = time_us >= start_us
        is_during = is_after and time_us < end_us
        shown = {
            "jump": wh + 12_000 if is_after else wh,
            "dip": wh - 16_000 if is_during else wh,
            "reset": wh - 4_990_000 if is_after else wh,
            "unit": wh * 1000 if is_during else wh,
        }.get(incident, wh)
        if not (incident == "silence" and is_during):
            yield reading(time_us, {IMPORT: shown}, "B" if incident == "swap" and is_after else "A")


@pytest.mark.parametrize("seed", range(12))
def test_probes_give_what_every_reading_gives(site, monkeypatch, seed):
    flat = Flat(site, glitching_minutes(Random(seed)))
    probed = [flat.uses("2026-01-12", "2026-01-13", by) for by in ("day", "hour")]
    monkeypatch.setattr(fetching, "_habit", lambda _: None)
    assert probed == [flat.uses("2026-01-12", "2026-01-13", by) for by in ("day", "hour")]


def test_a_report_fetches_few_of_many_readings_and_none_of_the_history(site, monkeypatch):
    fetched = []
    columns = Layouts.columns

    def counting(layouts, rows):
        fetched.extend(rows)
        return columns(layouts, rows)

    monkeypatch.setattr(Layouts, "columns", counting)
    flat = Flat(site, steady("2026-01-07", "2026-01-14", every_s=60))
    assert flat.uses("2026-01-10", "2026-01-11") == [(9600, "measured")]
    count = len(fetched)
    assert count < 800
    flat.store(steady("2025-09-01", "2025-11-20", every_s=3600))
    flat.uses("2026-01-10", "2026-01-11")
    # But for the single readings that show whether the counter had another scale.
    assert len(fetched) <= 2 * count + 2
