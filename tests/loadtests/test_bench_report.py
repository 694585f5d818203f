import asyncio
import html
import json
import os
import re
import subprocess
import sys

import numpy as np
import pytest

from loadtests.bench import latencies, plots, progress, report, results, targets, traffic
from loadtests.bench.results import PERCENTILES, TO_ACK, TO_STORE, LatencyRound, Moment
from loadtests.load.latency import Latencies, Timeline
from loadtests.load.schedule import Rhythm
from loadtests.load.stages import parse_stages, steady_stage
from tests.support import vsmgw

MACHINE = {"cpu": "a CPU", "cores": 2, "python": "3.11"}


def made(experiment="latency", runtime="process", **settings):
    return results.Results(experiment, runtime, "0.2.0", 1, "2026-01-01", MACHINE, settings)


def page_of(found, tmp_path):
    report.page(found).write(tmp_path / "report.html")
    return (tmp_path / "report.html").read_text().replace("\N{NO-BREAK SPACE}", " ")


def steady(latency_ms):
    return latencies.of_samples(np.linspace(0, 5, 100), [latency_ms] * 100)


def test_percentiles_end_where_the_samples_run_out():
    found = latencies.of_samples(np.zeros(1000), np.arange(1, 1001))
    by_percentile = dict(zip(PERCENTILES, found.percentiles_ms, strict=False))
    assert max(by_percentile) == 99.9
    assert by_percentile == pytest.approx({each: 10 * each for each in by_percentile}, rel=0.002)
    assert latencies.of_samples([1], [2]) == (1, [2], [(1, 2, 2)])


def test_a_stall_keeps_its_time_and_height_in_a_long_run():
    times_s = np.arange(0, 3600, 0.5)
    values_ms = np.where(times_s == 1234, 900, 2)
    timeline = Timeline()
    histogram = Latencies()
    histogram.add((1000 * values_ms).tolist())
    for time_s, value_ms in zip(times_s, values_ms, strict=True):
        timeline.add(5000 + time_s, p50_ms=2, p99_ms=value_ms)
    from_samples = latencies.of_samples(times_s[::-1], values_ms[::-1])
    for found in (from_samples, latencies.of_histogram(histogram, timeline, 5000)):
        assert 100 <= len(found.moments) <= 200
        [stall] = [each for each in found.moments if each.p99_ms > 2]
        assert stall.p99_ms == 900
        assert stall.time_s == pytest.approx(1234, abs=30)


def test_a_short_burst_is_resolved_in_time():
    times_s = np.linspace(0, 0.8, 5000)
    assert len(latencies.of_samples(times_s, 1000 * times_s).moments) == 20


def test_the_round_with_the_highest_peak_is_kept_with_its_marks(tmp_path):
    found = made()
    for latency_ms in (1, 2, 1.5):
        found.add_latency("case", TO_ACK, steady(latency_ms), [(latency_ms, "spike")])
    found.add_latency("no samples", TO_ACK, latencies.of_samples([], []))
    (tmp_path / "results.json").write_bytes(found.as_json())
    [latency] = results.read(tmp_path).latencies
    assert [each[0] for each in latency.percentiles_ms] == [1, 2, 1.5]
    assert (latency.worst_round, latency.marks) == (2, [(2, "spike")])
    lines = {"case": latency}
    [line] = plots.by_percentile(lines, plots.styles_of(lines), plots.PHONE_WIDTH).axes[0].lines
    assert set(line.get_ydata()) == {1.5}


def test_the_most_latencies_leave_a_file_that_can_be_read(tmp_path):
    found = made()
    longest = LatencyRound(1, [123456.789] * len(PERCENTILES), [Moment(*[123456.789] * 3)] * 200)
    for case in range(201):
        found.add_latency(str(case), TO_ACK, longest, [(123456.789, "a long name" * 3)] * 101)
    for latency in found.latencies:
        latency.percentiles_ms *= 100
    (tmp_path / "results.json").write_bytes(found.as_json())
    assert found.warnings == ["Report: only the first 200 latencies are plotted"]
    assert len(results.read(tmp_path).latencies) == 200


def test_one_case_gets_latency_plots_and_no_bars(tmp_path):
    found = made()
    found.add("case", p99=3, cpu=1234)
    found.add_latency("case", TO_ACK, steady(1), [(0, "1. ramp")])
    found.add_latency("case", TO_STORE, steady(3))
    page = page_of(found, tmp_path)
    assert page.count("<picture>") == 2
    assert '<dl class="bars">' not in page
    assert "1,234 µs" in page
    assert "Stages: (1) ramp." in page


def test_bars_carry_the_median_and_tell_references_apart(tmp_path):
    found = made("peers", rounds=3)
    for ours in (10, 20, 80):
        found.add("<ours>", cpu=ours)
        found.add("theirs", reference=True, cpu=40)
    found.add_ratio("ours / theirs", "cpu", "<ours>", "theirs")
    page = page_of(found, tmp_path)
    assert "<div><dt>&lt;ours&gt;</dt><dd>20 µs<small>10 to 80</small>" in page
    assert '<div class="grey"><dt>theirs (reference)</dt>' in page
    assert re.findall(r'<b style="width: (.*?)%', page) == ["25.0", "50.0"]
    assert "0.5 ×<small>20 µs against 40 µs, lower is better; 0.25 to 2" in page


def test_a_share_is_drawn_out_of_100_and_not_rounded_up_to_it(tmp_path):
    found = made("monitoring")
    found.add("low", within=5)
    found.add("high", within=99.999)
    found.findings.append(results.Finding("low", "10 ms", "missed", "Too slow"))
    page = page_of(found, tmp_path)
    assert "99.99 %" in page
    assert "Missed<small>Too slow." in page
    found.figures[1].samples = [10]
    found.figures[1].median = 10
    assert re.findall(r'<b style="width: (.*?)%', page_of(found, tmp_path)) == ["5.0", "10.0"]


def test_no_ratio_is_left_out_of_a_crowded_report(tmp_path):
    found = made()
    found.add("base", cpu=1)
    for number in range(20):
        found.add(f"case {number}", cpu=number)
        found.add_ratio(f"ratio {number};", "cpu", f"case {number}", "base")
    page = page_of(found, tmp_path)
    assert all(f"ratio {number};" in page for number in range(20))


@pytest.mark.parametrize(
    ("found", "is_compared"),
    [
        (made("startup", "docker", hosts=14), True),
        (made("startup", "docker", hosts=2), False),
        (made("startup", "process", hosts=14), False),
        (made("startup", "docker", hosts=14, site=True), False),
        (made("latency", "docker"), False),
    ],
)
def test_only_a_run_with_its_set_up_is_compared_with_the_thesis(tmp_path, found, is_compared):
    page = html.unescape(page_of(found, tmp_path))
    assert ("thesis" in page) == is_compared
    assert ("Niedermeier's PhD thesis" in page) == is_compared


@pytest.mark.parametrize("is_terminal", [True, False])
def test_progress_goes_to_stderr_and_a_live_line_is_erased(capsys, monkeypatch, is_terminal):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    monkeypatch.setattr(progress, "_LIVE_INTERVAL_S" if is_terminal else "_SPARSE_INTERVAL_S", 0.01)

    async def load():
        looked = asyncio.Event()

        def look():
            looked.set()
            return progress.Progress(10, 1234, 5.5)

        async with progress.showing_progress("case", 20, look):
            await looked.wait()

    asyncio.run(load())
    out, err = capsys.readouterr()
    assert out == ""
    assert re.search(r"of 20 s, [\d,.]+ acks/s, ack p99 5.5 ms, backlog 1,234 \(case\)", err)
    assert err.endswith("\r\x1b[K" if is_terminal else "\n")


@pytest.mark.slow
def test_compare_prints_units_in_an_ascii_locale_and_reads_older_files(tmp_path):
    found = made()
    found.add("case", cpu=1)
    older = json.loads(found.as_json())
    del older["latencies"], older["figures"][0]["terms"]
    (tmp_path / "results.json").write_text(json.dumps(older))
    ascii_locale = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    command = [sys.executable, "-m", "vsmgw", "bench", "compare", tmp_path, tmp_path]
    done = subprocess.run(command, env=os.environ | ascii_locale, capture_output=True, check=True)
    assert "µs" in done.stdout.decode()


def test_the_banner_opens_with_the_outcome_and_its_cause(tmp_path):
    found = made()
    assert "Passed: vsmgw acknowledged 0 readings" in page_of(found, tmp_path)
    found.problems.append("a limit is missed")
    assert "Failed: a limit is missed." in page_of(found, tmp_path)
    found.verdict.lost = 1
    page = page_of(found, tmp_path)
    assert "Failed: vsmgw acknowledged 0 readings: 1 lost" in page
    assert "a limit is missed." in page


def test_no_line_crosses_a_pause():
    found = made()
    measured = LatencyRound(4, [1], [Moment(time_s, 1, 2) for time_s in (0.5, 1.6, 2.5, 3)])
    found.add_latency("a", TO_ACK, measured, [(0, "hold"), (1, results.PAUSE), (2, "hold")])
    axes = plots.over_time(found.latencies, plots.DESK_WIDTH).axes[0]
    gaps = [np.isnan(line.get_ydata()).tolist() for line in axes.get_lines() if line.get_gid()]
    assert gaps == [[False, False, True, False, False]] * 2


def test_a_case_of_bursts_is_named_by_their_size():
    stages = [steady_stage(20 / 900, 2), *parse_stages(["ramp:9s:1-5", "hold:1s:0", "hold:1s:40"])]
    assert traffic.Traffic(targets.Shape(20, 1), Rhythm.TOGETHER, stages).cases == [
        "1. hold 2 s, 20 together every 900 s",
        "2. ramp 9 s, 1 to 5/s in bursts of 20",
        "3. hold 1 s, 0/s",
        "4. hold 1 s, 40/s",
    ]


def test_a_threshold_for_no_stage_is_refused_before_the_run(tmp_path):
    flags = ("--stage", "hold:1s:5", "--require", "hodl:p99<1s", "--out", tmp_path / "out")
    said = vsmgw("bench", "load", "--households", 2, *flags, code=2).stderr
    assert "matches none of the cases: 1. hold 1 s, 5/s" in said
    assert not (tmp_path / "out").exists()


def test_a_long_forwarding_pause_is_warned_of():
    assert targets.pause_warning(100, 1) is None
    assert "lowers a rate" in targets.pause_warning(15_000, 10)
    assert "lowers a rate" not in targets.pause_warning(15_000, 3600)
