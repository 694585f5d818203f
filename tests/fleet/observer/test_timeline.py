from datetime import UTC, datetime, timedelta
from itertools import pairwise

from hypothesis import given
from hypothesis import strategies as st

from vsmgw import failurelog
from vsmgw.failurelog import Exposure, Failure
from vsmgw.fleet.observer.timeline import Timeline
from vsmgw.site.config import Supervision

ZERO = datetime(2026, 3, 2, tzinfo=UTC)


class Latest(dict):
    def write(self, record):
        self[failurelog.key_of(record)] = record

    update = write
    is_new = True

    def may_have_records_of(self, _service_name):
        return not self.is_new


def seconds(moment):
    return moment and round((moment - ZERO).total_seconds(), 1)


def observed(looks, is_new=True):
    """One look a second: a release's letter, `.` for no answer, `~` for a late one, `?` blind."""
    records = Latest()
    records.is_new = is_new
    timeline = Timeline("site", "h1", "observer", records, Supervision(slow_s=0.4, start_s=9))
    for second, look in enumerate(looks):
        at = ZERO + timedelta(seconds=second)
        if look == "?":
            timeline.blind()
        elif look == ".":
            timeline.unanswered(at, at, "refused")
        elif look == "~":
            timeline.answered(at, at + timedelta(seconds=0.5), "a", 7)
        else:
            timeline.answered(at, at, look, 7)
    timeline.close()
    return list(records.values())


def runs(looks):
    exposures = [each for each in observed(looks) if isinstance(each, Exposure)]
    return [(each.version, seconds(each.start), seconds(each.end)) for each in exposures]


def failures(looks):
    return [
        (each.kind, seconds(each.start), seconds(each.last_seen), bool(each.recovered))
        for each in observed(looks)
        if isinstance(each, Failure)
    ]


def test_an_outage_lasts_from_the_first_probe_that_fails_to_the_next_answer():
    assert runs("aaa...bb") == [("a", 0, 3), ("b", 6, 7)]
    assert failures("aaa...bb") == [("unavailable", 3, 6, True)]
    _, failure, _ = observed("aaa...bb")
    assert (failure.version, failure.gateways, failure.found_down) == ("a", 7, False)


def test_a_new_release_splits_the_up_time_without_a_gap():
    assert runs("aaabbb") == [("a", 0, 2), ("b", 2, 5)]


def test_latency_around_the_limit_is_one_failure_of_the_worst_kind():
    assert failures("aa~a~aa~aaaa") == [("slow", 2, 8, True)]
    assert failures("aa" + ".~~~" * 5 + "aaa") == [("unavailable", 2, 22, True)]
    assert failures("aa..~a") == [("unavailable", 2, 4.5, True)]


def test_what_the_observer_missed_is_neither_up_nor_down():
    assert runs("aaa??????aa") == [("a", 0, 2), ("a", 9, 10)]
    assert failures("aa..??????aa") == [("unavailable", 2, 3, False)]
    *_, before, after, _ = observed("aa..??????..aa")
    assert (seconds(before.last_seen), before.recovered) == (3, None)
    assert (seconds(after.start), after.found_down) == (10, True)


def test_a_short_gap_does_not_split_an_outage():
    assert failures("aa..??..a") == [("unavailable", 2, 8, True)]


def test_a_start_is_no_outage_and_neither_is_a_wrong_address():
    assert failures("....aa") == failures("~a") == []
    assert observed("." * 100) == []
    assert failures(".......aa") == []
    assert observed("..........aa")[0].found_down
    failure, _ = observed(".......aa", is_new=False)
    assert (failure.version, failure.gateways, failure.found_down) == ("a", 7, True)
    assert (seconds(failure.start), seconds(failure.recovered)) == (0, 7)


@given(st.lists(st.sampled_from(["a", "b", ".", "~", "?", "?" * 6])).map("".join))
def test_records_never_overlap_nor_cover_a_long_gap(looks):
    spans = []
    for record in observed(looks):
        times = failurelog.times_of(record)
        assert min(times.values()) == record.start and record.version != "unknown"
        spans.append((seconds(record.start), seconds(max(times.values()))))
        covered = looks[int(spans[-1][0]) : int(spans[-1][1])]
        assert ("?" if isinstance(record, Exposure) else "?" * 6) not in covered
        assert isinstance(record, Failure) or "." not in covered
    assert all(end <= start for (_, end), (start, _) in pairwise(sorted(spans)))
