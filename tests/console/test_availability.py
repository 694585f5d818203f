"""The console's availability is that of `vsmgw fit`, and unobserved time is in neither part."""

import random

import msgspec
import pytest

from tests.analysis.fleets import history, hours, random_history, real, write_log
from tests.analysis.test_logs import ZERO, failure, up
from vsmgw import failurelog
from vsmgw.analysis import load
from vsmgw.console import availability
from vsmgw.console.availability import read_record, totals
from vsmgw.errors import InputError
from vsmgw.metering.periods import HOUR_US, Period
from vsmgw.metering.times import to_us
from vsmgw.reliability.observed import observe
from vsmgw.site.setup import create_site


@pytest.fixture
def site(tmp_path):
    return create_site(tmp_path / "site")


def record_of(site, records):
    write_log(site.failure_log, records)
    return read_record(site)


def between(start_h, end_h):
    return Period(to_us(ZERO) + start_h * HOUR_US, to_us(ZERO) + end_h * HOUR_US)


def messy_log(seed):
    source = random.Random(seed)
    records = []
    for host, component in (("h1", "gateway"), ("h2", "gateway"), ("c", "concentrator")):
        own = {"component": component}
        records += random_history(host, 100, 400, seed, repair=source.uniform(0.01, 3), **own)
        extras = [
            # Its supervisor was killed, so only later up-time shows its end.
            real(host, 400, None, **own),
            real(host, 200, None, kind="lost", **own),
            hours(failure, host, 450, 451, injected=True, **own),
            hours(up, host, 350, 380, **own),
            # It is still open at the end.
            real(host, 600, None, **own),
        ]
        records += source.sample(extras, source.randrange(len(extras) + 1))
        # The system's clock has been stepped meanwhile.
        records.append(failurelog.at_offset(hours(up, host, 500, 600, **own), 7200))
    if seed % 5 == 0:
        return [
            msgspec.structs.replace(each, injected=True) if hasattr(each, "injected") else each
            for each in records
        ]
    return records


@pytest.mark.parametrize("seed", range(15))
def test_it_agrees_with_fit(site, seed):
    record = record_of(site, messy_log(seed))
    data = load(site.root, "h")
    for component, part in zip(("gateway", "concentrator"), (data, *data.others), strict=True):
        services = [each for each in record.services if each.component == component]
        found = totals(services, Period(record.start_us, record.end_us))
        observed = observe(part)
        assert found.availability == pytest.approx(observed.availability, abs=1e-9)
        assert found.up_us / HOUR_US == pytest.approx(observed.up_time)


def test_a_range_cuts_runs_and_outages_and_counts_the_unobserved(site):
    records = [*history("h1", [10], end=20, repair=2), hours(up, "h1", 50, 60)]
    services = record_of(site, records).services
    assert totals(services, between(11, 55)) == (13 * HOUR_US, HOUR_US, 30 * HOUR_US, 1)
    assert totals(services, between(20, 50)).availability is None


def test_a_service_that_never_came_up_has_no_availability_to_its_credit(site):
    records = [real("h1", 0, None), hours(up, "h2", 0, 5)]
    record = record_of(site, records)
    (down,) = [service for service in record.services if service.name == "h1"]
    assert totals([down], between(0, 5)).availability == 0


def test_an_empty_a_cut_and_a_huge_log(site, monkeypatch):
    path = site.failure_log
    assert read_record(site) is None
    assert record_of(site, []) is None
    write_log(path, history("h1", [1], end=2))
    path.write_bytes(path.read_bytes()[:-20])
    assert "cut short" in read_record(site).warnings[0]
    monkeypatch.setattr(availability, "MAX_LOG_BYTES", 100)
    with pytest.raises(InputError, match="vsmgw fit"):
        read_record(site)
