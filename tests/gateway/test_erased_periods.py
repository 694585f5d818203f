"""What a host forwards and issues once the registry has an erasure."""

from datetime import timedelta

from tests.gateway.fakes import DAY, GATEWAY
from tests.gateway.profile_helpers import profile, quarters, registers, steady, tariff
from vsmgw.metering.times import format_time
from vsmgw.site.provisioning import provision

EARLIER = DAY - timedelta(days=4)
QUARTERS = quarters(EARLIER, 3)
# Noon of the second day.
NOON_US = QUARTERS[96 + 48]


def erase(host, before_us):
    with provision(host.site) as provisioner:
        provisioner.registry.gateways[GATEWAY].erased_before_us = before_us
    host.view.refresh()


async def test_a_period_that_spans_the_time_is_billed_from_it(host):
    erase(host, NOON_US)
    await host.take(steady(EARLIER, 3))
    await host.configure(tariff(EARLIER, 3))
    cut, whole = host.results()
    assert (cut["from"], cut["to"]) == (format_time(NOON_US), whole["from"])
    assert registers(cut) == {"0": "4800", "1": "4000", "2": "800", "63": "0"}
    assert registers(whole)["0"] == "9600"
    assert [time_us for _, time_us, _ in host.uplink.readings] == list(QUARTERS[96 + 48 :])


async def test_a_late_reading_revises_no_erased_period_but_still_the_others(host):
    everything = steady(EARLIER, 3)
    late = [everything.pop(index) for index in (2 * 96 + 24, 96 + 88, 24)]
    await host.take(everything)
    await host.configure(tariff(EARLIER, 3) + profile("s", 7, EARLIER, 3, 'period = "day"'))
    issued = len(host.results())
    erase(host, NOON_US)
    await host.take(late)
    await host.clock.advance(2)
    revised = [(each["taf"], each["from"], each["revision"]) for each in host.results()[issued:]]
    assert revised == [(taf, format_time(QUARTERS[2 * 96]), 2) for taf in (2, 7)]
