"""The generator's formats and rhythms, against a real site."""

from contextlib import closing

import pytest

from loadtests import sites
from loadtests.load import checker
from loadtests.load.generator import Generator, in_formats, meters_of
from loadtests.load.meters import MODELS
from loadtests.load.schedule import Rhythm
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
    results = []
    with closing(Generator(meters, 1)) as generator:
        await generator.connect()
        for run in runs:
            results.append(await generator.run(*run))
            await generator.drain(30)
    assert await sites.forwarded(fleet)
    assert [result.acknowledged for result in results[1:]] == [100, 10]
    for result in results:
        count = result.acknowledged
        assert checker.check_site(fleet.site, result.series) == checker.Verdict(count, count, count)
        assert len(checker.end_to_end(fleet.site, result.series)) == count

    together = results[-1].series
    times = checker.store_times(fleet.site, together)
    assert list(times.due_us) == [together.schedule.due_us(meter, 0) for meter in range(10)]
    last_due_s = (times.due_us.max() - together.start_us) / 1e6
    assert checker.all_stored_after_s(fleet.site, together) > last_due_s
