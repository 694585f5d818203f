"""A meter whose readings keep being flagged is named, until they are plausible again."""

from tests.gateway.lmn.host import METER
from tests.gateway.profile_helpers import reading


async def send_for(host, clock, minutes, wh):
    for _ in range(minutes // 10):
        await clock.advance(600)
        client = await host.connect()
        await client.publish([reading(clock.now_us(), wh=wh)])


async def test_an_hour_of_flags_names_the_meter_also_after_a_restart(make_host, clock):
    host = await make_host()
    await send_for(host, clock, 10, 5000)
    await send_for(host, clock, 60, 0)
    assert host.meters.implausible_meters() == []
    await send_for(host, clock, 20, 0)
    host = await make_host(host)
    assert host.meters.implausible_meters() == [METER]
    await send_for(host, clock, 10, 5001)
    assert host.meters.implausible_meters() == []


async def test_a_meter_that_sends_every_few_hours_is_named_too(host, clock):
    for expected in ([], [METER]):
        await clock.advance(4 * 3600)
        await (await host.connect()).publish([reading(clock.now_us() + 10**11, wh=5000)])
        assert host.meters.implausible_meters() == expected
