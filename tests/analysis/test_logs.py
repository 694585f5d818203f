from datetime import UTC, datetime, timedelta

import pytest

from vsmgw import failurelog
from vsmgw.analysis import load
from vsmgw.errors import InputError
from vsmgw.failurelog import Action, Exposure, Failure, Fault
from vsmgw.reliability import analyse

ZERO = datetime(2026, 1, 14, tzinfo=UTC)


def at(seconds):
    return None if seconds is None else ZERO + timedelta(seconds=seconds)


def common(host, start, **more):
    base = {"site": "s1", "component": "gateway", "version": "1.0"}
    return base | {"host": host, "start": at(start)} | more


def up(host, start, end, **more):
    return Exposure(**common(host, start, **more), end=at(end))


def failure(host, start, recovered, injected=True, kind="unavailable", **more):
    return Failure(
        **common(host, start, **more),
        id=f"{host}-{start}",
        kind=kind,
        injected=injected,
        gateways=9,
        detected=at(start + 0.5),
        recovered=at(recovered),
    )


@pytest.fixture
def write(tmp_path):
    def write(*records, name="failures.jsonl"):
        for record in records:
            failurelog.append(tmp_path / name, record)
        return tmp_path / name

    return write


def two_hosts(injected=True):
    return [
        up("a", 0, 10),
        failure("a", 10, None, injected),
        failure("a", 10, 14, injected),
        up("b", 2, 20),
        failure("b", 20, 22, injected),
        Action(**common("a", 30), kind="restart", planned=True, end=at(35)),
        up("a", 14, 30),
        up("b", 22, 40),
    ]


@pytest.mark.parametrize(("injected", "word"), [(True, "2 injected"), (False, "2 real")])
def test_time_is_summed_up_time(write, injected, word):
    data = load(write(*two_hosts(injected)))
    assert data.times.tolist() == [10 + 8, 10 + 6 + 18]
    assert (data.end, data.unit) == (62, "s")
    assert data.repairs.tolist() == [4, 2]
    assert word in data.notes[0]


def test_units_convert(write):
    data = load(write(*two_hosts()), unit="min")
    assert (data.end, data.repairs[0]) == pytest.approx((62 / 60, 4 / 60))


def test_a_log_and_its_copies_count_once(write):
    log = write(*two_hosts())
    copy = write(*two_hosts(), name="copy.jsonl")
    earlier = write(*two_hosts()[:2], up("b", 2, 9), name="earlier.jsonl")
    data = load([earlier, log, log, copy])
    assert (data.times.tolist(), data.end, data.repairs.tolist()) == ([18, 34], 62, [4, 2])
    assert load([log, earlier]).repairs.tolist() == [4, 2]


def test_runs_add_up_in_calendar_order(write):
    later = write(up("a", 1000, 1005, site="s2"), failure("a", 1005, 1006, site="s2"), name="b")
    data = load([later, write(*two_hosts())])
    assert (data.times.tolist(), data.end) == ([18, 34, 67], 67)


def test_real_and_injected_are_mixed_only_on_request(write):
    log = write(*two_hosts(), failure("b", 40, 41, injected=False))
    assert load(log).times.tolist() == [62]
    assert "Used 1 real failure. Left out 2 injected failures" in load(log).notes[0]
    assert load(log, origin="injected").times.tolist() == [18, 34]
    assert load(log, origin="both").n == 3


def test_filters(write):
    other = {"component": "concentrator", "version": "2.0"}
    log = write(
        *two_hosts(),
        up("c", 0, 50, **other),
        Fault(**common("c", 49, **other), id="f1", kind="sigstop"),
        failure("c", 50, 51, kind="slow", fault="f1", **other),
    )
    for narrow in ({"component": "concentrator"}, {"version": ["2.0"]}):
        assert (load(log, **narrow).n, load(log, **narrow).end) == (1, 50)
    for narrow in ({"kind": "slow"}, {"cause": "sigstop"}):
        hosts = load(log, **narrow)
        [concentrator] = hosts.others
        assert (hosts.n, hosts.end, concentrator.n, concentrator.end) == (0, 62, 1, 50)
    for name in ("kind", "component", "version", "cause"):
        with pytest.raises(InputError, match=f"no {name} 'typo': choose from"):
            load(log, **{name: "typo"})


def test_a_log_without_failures_bounds_the_rate(write):
    result = analyse(load(write(up("a", 0, 1000))))
    assert result.answers.now.intensity.value is None
    assert result.answers.now.intensity.high == pytest.approx(2.995732e-3)


def test_missing_up_time_and_torn_lines_are_reported(write):
    log = write(*two_hosts(), failure("a", 500, None))
    log.write_bytes(log.read_bytes() + b'{"type":"exposure","v":1,"si')
    notes = " ".join(load(log).notes)
    assert "cut short" in notes
    assert "1 failure began outside the recorded up-time" in notes
    assert load(log).repairs.tolist() == [4, 2, 0.5]


@pytest.mark.parametrize(
    ("records", "cause"),
    [
        ([failure("a", 1, 2)], "no up-time"),
        ([up("a", 5, 1)], "ends before it starts"),
        ([up("a", 0, 9), failure("a", 9, 3)], "recovered before it starts"),
    ],
)
def test_impossible_logs(write, records, cause):
    with pytest.raises(InputError, match=cause):
        load(write(*records))
