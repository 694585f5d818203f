"""The generator's formats, rhythms, stages and processes, against a real site."""

import asyncio
import os
import signal
import sys
from contextlib import closing
from subprocess import PIPE

import numpy as np
import pytest

from loadtests import procfs, sites
from loadtests.bench import results
from loadtests.load import checker
from loadtests.load.generator import Generator, in_formats, meters_of
from loadtests.load.meters import MODELS
from loadtests.load.pool import GeneratorPool
from loadtests.load.result import Samples, StageResult
from loadtests.load.schedule import Rhythm
from loadtests.load.stages import Stage, parse_stages
from tests.fleet.helpers import attempt
from vsmgw.errors import InputError, VsmgwError
from vsmgw.fleet.deployment import Deployment
from vsmgw.fleet.orchestrators import open_local_fleet


@pytest.fixture
async def fleet(tmp_path):
    site = sites.make_site(tmp_path / "site", Deployment("process"), 10)
    fleet = open_local_fleet(site)
    await fleet.up(print)
    yield fleet
    await fleet.down()


@pytest.mark.slow
async def test_every_format_arrives_unflagged_from_run_to_run(fleet):
    meters = in_formats(meters_of(fleet.site, fleet.address), list(MODELS))
    runs = [(None, 0.2, Rhythm.SPREAD), (200, 0.5, Rhythm.SPREAD), (10 / 900, 1, Rhythm.TOGETHER)]
    loads = []
    with closing(Generator(meters, 1)) as generator:
        await generator.connect()
        for run in runs:
            loads.append(await generator.run(*run))
            await generator.drain(30)
    assert await sites.forwarded(fleet)
    assert [result.acknowledged for result in loads[1:]] == [100, 10]
    for result in loads:
        count = result.acknowledged
        assert checker.check_site(fleet.site, result.series) == checker.Verdict(count, count, count)
        assert len(checker.store_times(fleet.site, result.series).latencies()) == count

    together = loads[-1].series
    times = checker.store_times(fleet.site, together)
    assert list(times.due_us) == [together.schedule.due_us(meter, 0) for meter in range(10)]
    last_due_s = (times.due_us.max() - together.start_us) / 1e6
    assert checker.all_stored_after_s(fleet.site, together) > last_due_s


@pytest.mark.slow
async def test_a_pool_sends_what_one_generator_would_and_reports_a_dead_worker(fleet):
    meters = in_formats(meters_of(fleet.site, fleet.address, preload=False), list(MODELS))
    with closing(GeneratorPool(meters, 1, 20, processes=3)) as pool:
        await pool.connect()
        staged = await pool.run_stages(parse_stages(["ramp:500ms:0-400", "spike:200ms:1000"]))
        await pool.drain(30)
        pool.disconnect()
        await pool.connect()
        stop = asyncio.Event()
        asyncio.get_running_loop().call_later(0.4, stop.set)
        unpaced = await pool.run(None, stop)
        await pool.drain(30)

        os.kill(pool.pids[0], signal.SIGKILL)
        with pytest.raises(VsmgwError, match="generator process has ended"):
            await pool.run(100, 60)
    assert not any(procfs.is_alive(pid) for pid in pool.pids)
    assert [part.offered for part in staged.stages] == [100, 200]
    assert [len(part.latencies) for part in staged.stages] == [100, 200]
    assert await sites.forwarded(fleet)
    for result in (staged, unpaced):
        count = result.acknowledged
        assert min(result.series.acknowledged) > 0
        assert checker.check_site(fleet.site, result.series) == checker.Verdict(count, count, count)


POOL_OWNER = """
import asyncio, sys
from loadtests.load.generator import meters_of
from loadtests.load.pool import GeneratorPool
from vsmgw.fleet.orchestrators import open_local_fleet
from vsmgw.site import Site

async def main(fleet):
    pool = GeneratorPool(meters_of(fleet.site, fleet.address), 1, 20, 2)
    await pool.connect()
    print(*pool.pids, flush=True)
    await pool.run(10, 60)

asyncio.run(main(open_local_fleet(Site(sys.argv[1]))))
"""


@pytest.mark.slow
async def test_a_killed_pool_leaves_no_worker(fleet):
    command = [sys.executable, "-c", POOL_OWNER, str(fleet.site.root)]
    owner = await asyncio.create_subprocess_exec(*command, stdout=PIPE, stderr=PIPE)
    try:
        pids = [int(pid) for pid in (await owner.stdout.readline()).split()]
        assert [procfs.is_alive(pid) for pid in pids] == [True, True]
    finally:
        owner.kill()
    # The workers share its stderr, which therefore ends only when they do.
    _, errors = await asyncio.wait_for(owner.communicate(), 30)
    assert errors == b""


@pytest.mark.slow
def test_bench_load_measures_and_judges_each_stage(tmp_path, monkeypatch):
    monkeypatch.setattr("loadtests.bench.lab._SETTLE_S", 0)
    done = attempt(
        *("bench", "load", "--households", 10, "--rhythm", "together", "--generators", 2),
        *("--stage", "hold:1s:10", "--stage", "hold:200ms:0", "--stage", "spike:500ms:200"),
        *("--require", "spike:offered>100", "--require", "1. hold:offered>100"),
        *("--rounds", 1, "--runtime", "process", "--out", tmp_path),
    )
    assert done.exit_code == 1, done.output
    found = results.read(tmp_path)
    assert found.verdict == checker.Verdict(110, 110, 110)
    assert found.problems == ["1. hold:offered>100 is missed: 1. hold 1 s, 10/s has 10 /s"]
    assert [each.median for each in found.figures if each.metric == "offered"] == [10, 0, 200]
    for metric in ("p99", "ack_p99", "all_stored", "cpu"):
        assert found.find("3. spike 0.5 s, 200/s", metric).median > 0
    assert found.find("2. hold 0.2 s, 0/s", "p99") is None
    assert [[mark.time_s for mark in each.marks] for each in found.latencies] == [[0, 1, 1.2]] * 2


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--stage", "hold:5s"], "is not like"),
        (["--stage", "hold:5s:1", "--duration", "5s"], "leave out"),
        (["--stage", "hold:5s:1", "--rhythm", "1hz"], "sets the rate"),
        (["--households", 1, "--interval", "1h"], "no reading"),
        (["--interval", "1ms"], "highest rate"),
        (["--households", 100_000], "at least 6"),
        (["--require", "lost<1"], "this experiment measures"),
    ],
)
def test_bench_load_refuses(arguments, cause, tmp_path, monkeypatch):
    monkeypatch.setattr("vsmgw.service.listeners.raise_descriptor_limit", lambda: 20_000)
    with pytest.raises(InputError, match=cause):
        attempt("bench", "load", *arguments, "--out", tmp_path)


def test_a_stage_warns_of_a_generator_that_is_busy_or_late():
    def warning(cpu_share, late_us):
        part = StageResult(Stage("hold", 1, 1, 1), 0, 10**6, 1)
        part.add(Samples(cpu_share, 0, np.array([[5, 10**5]]), np.array([[5, 5 + late_us]])), 5)
        return part.warning

    assert warning(0.5, 1000) is None
    assert "95% of a core" in warning(0.95, 1000)
    assert "ran late (p99 50 ms)" in warning(0.5, 50_000)
