"""Logs that observers wrote, several at once, with gaps, partitions and wrong clocks."""

import random
import secrets
from itertools import pairwise

import msgspec
import pytest

from tests.analysis.fleets import write_log
from tests.analysis.test_logs import at, common, failure, up
from vsmgw import failurelog
from vsmgw.analysis import load
from vsmgw.console.availability import read_record, totals
from vsmgw.failure_history import FailureHistory
from vsmgw.failurelog import Action
from vsmgw.metering.periods import SECOND_US, Period
from vsmgw.planning.measured import from_log
from vsmgw.reliability import analyse
from vsmgw.reliability.ageing import ageing
from vsmgw.reliability.releases import releases
from vsmgw.site.setup import create_site

DAY = 86_400


def seen_up(writer, start, end, **more):
    return up("h1", start, end, observer=writer, **more)


def seen_down(writer, start, recovered=None, last_seen=None, injected=False, **more):
    record = failure("h1", start, recovered, injected, observer=writer, last_seen=at(last_seen))
    return msgspec.structs.replace(record, id=secrets.token_hex(8), **more)


def watched(writer, start, end, *outages):
    records = []
    for down, back in outages:
        records += [seen_up(writer, start, down), seen_down(writer, down, back)]
        start = back
    return [*records, seen_up(writer, start, end)]


@pytest.fixture
def read(tmp_path):
    return lambda *records, **options: load(write_log(tmp_path / "log.jsonl", records), **options)


def test_a_second_observer_doubles_nothing(read):
    data = read(*watched("a", 0, 1000, (100, 130)), *watched("b", 0, 1000, (101, 131)))
    assert data.repairs.tolist() == [31]
    assert data.end == 969
    assert not data.warnings


def test_the_supervisor_knows_the_cause_and_the_worse_kind_counts():
    own = seen_down(None, 101, 130, injected=True, kind="slow", acted=at(105), fault="f")
    [merged] = FailureHistory([seen_down("a", 100, 130), own]).failures
    assert (merged.kind, merged.injected, merged.fault) == ("unavailable", True, "f")
    assert merged.acted == at(105)


@pytest.mark.parametrize("others", [[], [(100, 120)], [(110.5, 120)], [(100, 110), (111, 120)]])
def test_two_failures_of_one_writer_stay_two(read, others):
    other = [seen_down("b", *each) for each in others]
    data = read(*watched("a", 0, 1000, (100, 110), (111, 120)), *other)
    assert data.repairs.tolist() == pytest.approx([10, 9], abs=1)


@pytest.mark.parametrize(
    ("planned", "back", "repairs"), [(True, 111, []), (True, 150, [50]), (False, 111, [11])]
)
def test_a_supervisors_planned_restart_is_no_failure_of_an_observer(read, planned, back, repairs):
    restart = Action(**common("h1", 100), kind="rejuvenate_cold", planned=planned, end=at(110))
    data = read(restart, *watched("a", 0, 1000, (100, back)))
    assert ([each.length for each in data.fleet.outages], data.warnings) == (repairs, ())


def test_a_long_installation_is_no_failure(read):
    data = read(seen_down("a", 0, 500, found_down=True), *watched("a", 500, 1000, (600, 630)))
    assert data.repairs.tolist() == [30]


def test_a_hand_over_is_one_whole_outage(read):
    data = read(
        *[seen_up("a", 0, 100), seen_down("a", 100, last_seen=150)],
        *[seen_down("b", 140, 200, found_down=True, version="unknown"), seen_up("b", 200, 300)],
    )
    [outage] = data.fleet.outages
    assert (outage.length, outage.version, outage.is_partly_seen) == (100, "1.0", False)


def test_the_latest_state_counts_in_any_order_of_logs(tmp_path):
    early = seen_down("a", 100, last_seen=110)
    late = msgspec.structs.replace(early, last_seen=at(150))
    one = write_log(tmp_path / "1.jsonl", [seen_up("a", 0, 50), seen_up("a", 50, 100), early])
    other = write_log(tmp_path / "2.jsonl", [seen_up("a", 0, 100), late])
    for paths in ([one, other], [other, one]):
        data = load(paths)
        assert (data.end, data.repairs.tolist()) == (100, [50])
        assert data.fleet.outages[0].is_open


@pytest.mark.parametrize(
    ("outage", "lengths"),
    [
        ([seen_down("a", 100, last_seen=120)], [20]),
        ([seen_down("b", 470, 500, found_down=True)], [30]),
        ([seen_down("a", 100, last_seen=120), seen_down("b", 470, 500, found_down=True)], [50]),
        ([seen_down("a", 100, last_seen=120), seen_down("a", 470, 500, found_down=True)], [50]),
        (
            [
                seen_down("a", 100, last_seen=120),
                seen_up("c", 200, 300),
                seen_down("b", 470, 500, found_down=True),
            ],
            [20, 30],
        ),
    ],
)
def test_what_nobody_saw_is_no_down_time_and_no_verdict_rests_on_it(read, outage, lengths):
    data = read(seen_up("a", 0, 100), *outage, seen_up("b", 500, 300 * DAY))
    assert data.repairs.tolist() == lengths
    assert not any(each.is_open for each in data.fleet.outages)
    result = analyse(data)
    assert result.verdict == "undecided"
    assert any("lower bound" in reason for reason in result.reasons)
    assert any("lower bound" in caveat for caveat in from_log(data, "log", 1).caveats)


def test_an_old_abandoned_failure_is_not_still_down(read):
    other = up("h2", 0, DAY, observer="b")
    data = read(seen_up("a", 0, 100), seen_down("a", 100, last_seen=120), other)
    [outage] = data.fleet.outages
    assert (outage.length, outage.is_open) == (20, False)


def test_an_observer_that_is_cut_off_is_overruled(read):
    data = read(*watched("a", 0, 1000, (100, 400)), seen_up("b", 0, 200), seen_up("b", 201, 1000))
    assert (data.n, data.end) == (0, 999)
    assert any("1 left out" in warning for warning in analyse(data).warnings)
    assert any("1 left out" in note for note in from_log(data, "log", 1).notes)


def test_what_nobody_contradicts_counts_once(read):
    data = read(*watched("a", 0, 1000, (100, 400)), seen_up("b", 0, 150), seen_up("c", 200, 380))
    assert data.repairs.tolist() == [50 + 20]
    assert data.end == 1000 - 70


def test_real_outages_within_a_partition_count_as_the_other_saw_them(read):
    other = watched("b", 0, 1000, (150, 160), (300, 330))
    assert read(*watched("a", 0, 1000, (100, 400)), *other).repairs.tolist() == [10, 30]


def test_a_supervisor_is_never_overruled(read):
    data = read(*watched(None, 0, 1000, (100, 130)), seen_up("a", 0, 1000))
    assert (data.repairs.tolist(), data.end) == ([30], 970)


def test_an_observer_ends_the_failure_of_a_killed_supervisor(read):
    data = read(seen_up(None, 0, 100), seen_down(None, 100), *watched("a", 0, 1000, (100, 130)))
    assert (data.repairs.tolist(), data.end) == ([30], 970)


@pytest.mark.parametrize("writer", ["a", None])
@pytest.mark.parametrize("skew", [5, 60, 7200, 3 * DAY])
def test_wrong_clocks_erase_no_outage(read, writer, skew):
    start = 5 * DAY
    data = read(
        *watched(writer, 0, 10 * DAY, (start, start + 30)),
        *watched("b", skew, 10 * DAY + skew, (start + skew, start + skew + 30)),
    )
    assert data.repairs.tolist() == [30]
    assert f"differ by up to {skew:,} s" in data.warnings[0]


@pytest.mark.parametrize(("second_blip", "repairs"), [(20 * DAY, []), (1.5 * DAY, [3])])
def test_two_unrelated_blips_do_not_make_a_cut_off_observer_count(read, second_blip, repairs):
    data = read(
        *watched("a", 0, 30 * DAY, (DAY, DAY + 1), (29.7 * DAY, 29.7 * DAY + 3600)),
        *watched("b", 0, 30 * DAY, (second_blip, second_blip + 3)),
    )
    assert data.n == len(repairs)
    assert sum(each.length for each in data.fleet.outages) == sum(repairs)


def test_a_recovery_that_one_observer_sees_a_timeout_later_gives_no_warning(read):
    data = read(*watched("a", 0, 1000, (100, 160)), *watched("b", 0, 1000, (100, 163)))
    assert (data.repairs.tolist(), data.warnings) == ([60], ())


def test_an_outage_that_both_dated_alike_clears_their_clocks(read):
    data = read(
        *watched("a", 0, DAY, (100, 130), (5000, 5010)),
        *watched("b", 0, DAY, (5000, 5010), (9000, 9030)),
    )
    assert data.repairs.tolist() == [10]


def test_writers_are_compared_by_their_clocks_whatever_steps_they_have_met(read):
    own = watched(None, 0, 1000, (100, 130))
    stepped = [msgspec.structs.replace(each, clock_offset_s=3600) for each in own]
    data = read(*stepped, *watched("a", 0, 1000, (100, 130)))
    assert (data.repairs.tolist(), data.end, data.warnings) == ([30], 970, ())


def test_a_step_back_of_both_clocks_erases_no_outage(read):
    records = []
    for writer in "ab":
        records += watched(writer, 0, 200, (100, 130))
        records.append(failurelog.at_offset(seen_up(writer, 200, 1000), -150))
    assert read(*records).repairs.tolist() == [30]


@pytest.mark.parametrize(("last", "running"), [("2.0", ["2.0"]), ("1.0", ["1.0", "2.0"])])
def test_a_rolling_update_counts_once(read, last, running):
    records = [seen_up("a", 0, 1000), seen_up("b", 0, 1020)]
    for turn in range(10):
        start = 1000 + 10 * turn
        records.append(seen_up("a", start, start + 10, version=("2.0", "1.0")[turn % 2]))
        records.append(seen_up("b", start + 20, start + 29, version=("1.0", "2.0")[turn % 2]))
    data = read(*records, seen_up("a", 1100, 1200, version=last))
    assert data.end == 1200
    found = releases(data.fleet, 0.95)
    assert [each.version for each in found] == ["1.0", "2.0"]
    assert [each.version for each in found if each.is_running] == running


def test_gaps_and_restarts_of_replicas_do_not_reset_the_age(read):
    source = random.Random(1)
    records = []
    now = 0
    for _ in range(40):
        end = now + source.weibullvariate(5000, 4)
        while now + 200 < end:
            records.append(seen_up("a", now, now + 97))
            records.append(
                Action(**common("h1", now + 98), kind="rejuvenate_replica", planned=True)
            )
            now += 100
        records += [seen_up("a", now, end), seen_down("a", end, end + 10)]
        now = end + 10
    found = ageing(read(*records).fleet, 0.95)
    assert found.shape.low < 4 < found.shape.high
    assert found.scale.value == pytest.approx(5000, rel=0.15)


# The truth, and what observers make of it

END = 40_000
# How long after an event a probe may find it.
DELAY = 0.9


def true_outages(source):
    starts = range(2000, END - 2000, 2000)
    return [
        (start, start + source.choice([1, 5, 30, 200]) * source.uniform(1, 2)) for start in starts
    ]


def shifts_at_work(source):
    """When an observer watched, and under which id: it is restarted, or frozen and woken."""
    now = 0
    writer = secrets.token_hex(4)
    while now < END:
        until = min(now + source.uniform(100, 6000), END)
        if source.random() < 0.5:
            until = min(2000 * (until // 2000 + 1) + source.uniform(2, 30), END)
        yield writer, now, until
        now = until + source.choice([5, 50, 500]) * source.uniform(1, 2)
        if source.random() < 0.7:
            writer = secrets.token_hex(4)


def observe(source, shifts, outages, skew=0):
    records = []
    for writer, now, until in shifts:
        for start, end in sorted(outages):
            start += source.uniform(0, DELAY)
            end += source.uniform(0, DELAY)
            if end <= now or start >= until:
                continue
            if start > now:
                records.append(seen_up(writer, now + skew, start + skew))
            recovered = end + skew if end < until else None
            began = max(start, now) + skew
            last_seen = min(end, until) + skew
            records.append(seen_down(writer, began, recovered, last_seen, found_down=start <= now))
            now = end
        if now < until:
            records.append(seen_up(writer, now + skew, until + skew))
    return records


def time_watched(shifts, start, end):
    total = 0
    for _, since, until in sorted(shifts, key=lambda shift: shift[1]):
        total += max(min(until, end) - max(since, start), 0)
        start = max(start, until)
    return total


def lengths_near(history, start):
    near = [each for each in history.failures if at(start - 400) < each.start < at(start + 800)]
    return [history.down_time(each) for each in near]


@pytest.mark.parametrize("seed", range(150))
def test_observers_with_gaps_and_partitions_tell_the_truth(seed):
    source = random.Random(seed)
    outages = true_outages(source)
    rosters = [list(shifts_at_work(source)) for _ in range(source.randint(1, 3))]
    others = [shift for roster in rosters[1:] for shift in roster]
    # The first is cut off now and then, while another one watches.
    cuts = [(start + 1000, start + 1000 + source.uniform(1, 300)) for start, _ in outages]
    cuts = [
        (start, end)
        for start, end in cuts
        if any(since + 5 < start and end < until - 5 for _, since, until in others)
    ]
    records = observe(source, rosters[0], outages + cuts) + observe(source, others, outages)
    source.shuffle(records)
    history = FailureHistory(records)

    shifts = rosters[0] + others
    counted = 0
    for start, end in outages:
        found = lengths_near(history, start)
        counted += len(found)
        seen = time_watched(shifts, start, end)
        assert len(found) == 1 or (not found and seen <= 2 * DELAY)
        for down in found:
            length = down.length.total_seconds() if down.length else 0
            assert length == pytest.approx(seen, abs=4)
            assert down.is_partly_seen or length == pytest.approx(end - start, abs=4)
            assert not down.is_open or not time_watched(shifts, end, END)
    assert counted == len(history.failures)

    up_spans = [(run.start, run.end) for run in history.runs()]
    down_spans = [span for each in history.failures for span in history.down_time(each).spans]
    spans = sorted(up_spans + down_spans)
    assert all(one[1] <= other[0] for one, other in pairwise(spans))
    total = sum((end - start).total_seconds() for start, end in spans)
    assert total == pytest.approx(time_watched(shifts, 0, END), abs=10)


@pytest.mark.parametrize("seed", range(150))
def test_wrong_clocks_erase_no_outage_that_two_observers_saw(seed):
    source = random.Random(seed)
    outages = true_outages(source)
    has_gaps = seed % 2
    rosters = [
        list(shifts_at_work(source)) if has_gaps else [(writer, 0, END)]
        for writer in "abc"[: source.randint(2, 3)]
    ]
    records = []
    for roster in rosters:
        skew = source.choice([1, 10, 100]) * source.uniform(-1, 1)
        records += observe(source, roster, outages, skew)
    history = FailureHistory(records)
    for start, end in outages:
        found = lengths_near(history, start)
        if not has_gaps:
            [down] = found
            assert down.length.total_seconds() == pytest.approx(end - start, abs=4)
        witnesses = [each for each in rosters if time_watched(each, start, end) > 2 * DELAY]
        assert found or len(witnesses) < 2


@pytest.mark.parametrize("seed", range(3))
def test_the_console_agrees_with_fit(tmp_path, seed):
    source = random.Random(seed)
    outages = true_outages(source)
    site = create_site(tmp_path / "site")
    records = observe(source, shifts_at_work(source), outages)
    records += observe(source, shifts_at_work(source), [*outages, (1000, 1100)])
    write_log(site.failure_log, records)
    record = read_record(site)
    found = totals(record.services, Period(record.start_us, record.end_us))
    data = load(site.root)
    assert found.outages == data.n
    assert found.up_us / SECOND_US == pytest.approx(data.end)
    assert found.down_us / SECOND_US == pytest.approx(data.repairs.sum())
