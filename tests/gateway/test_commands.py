"""The command executor and device control, in memory."""

import pytest

from tests.gateway.fakes import GATEWAY
from vsmgw.metering.periods import SECOND_US
from vsmgw.protocol import commands
from vsmgw.site import CONCENTRATOR
from vsmgw.site.provisioning import provision


def switch_off(host, for_s=3600):
    return commands.Control("box", "off", host.clock.now_us() + for_s * SECOND_US)


async def offer(host, *, for_s=3600, life_s=600):
    return await host.command(switch_off(host, for_s), issuer="grid", life_s=life_s)


async def answer(host, command_id, *, applied=True, detail=""):
    is_taken = await host.wan.devices.confirm(GATEWAY, "box", command_id, applied, detail)
    await host.clock.advance()
    return is_taken


async def in_force(host):
    found = await host.wan.devices.in_force(GATEWAY, "box")
    return (found.command.id, found.is_confirmed) if found else None


async def test_without_a_wake_up_a_command_waits_for_the_next_poll(host):
    command_id = host.file(commands.DayStarts())
    await host.clock.advance(59)
    assert host.uplink.state(command_id) == "queued"
    await host.clock.advance(2)
    assert host.uplink.state(command_id) == "done"


async def test_a_failed_call_is_repeated_long_before_the_next_poll(host):
    host.uplink.away.add(CONCENTRATOR)
    command_id = await host.command(commands.DayStarts())
    await host.clock.advance(20)
    host.uplink.away.clear()
    await host.clock.advance(5)
    assert host.uplink.state(command_id) == "done"


async def test_a_command_that_comes_too_late_does_nothing(host):
    command_id = host.file(commands.Configure(1, ""), life_s=30)
    await host.clock.advance(61)
    assert host.uplink.state(command_id) == "expired"
    assert host.wan.configs.of(GATEWAY).revision == 0


@pytest.mark.parametrize(
    ("action", "book", "event"),
    [
        (commands.Configure(1, ""), "system", "configured"),
        (commands.DayStarts(), "consumer", "data requested"),
    ],
)
async def test_a_command_whose_report_was_lost_takes_effect_once(host, action, book, event):
    host.uplink.loses_reports = True
    command_id = await host.command(action)
    await host.stop()
    host.uplink.loses_reports = False
    await host.start()
    assert host.uplink.state(command_id) == "done"
    assert await host.events(book) == [event]


async def test_an_outcome_is_forgotten_two_days_after_its_command_expired(host):
    await host.configure("")
    for hours, remembered in ((47, 1), (2, 0)):
        host.clock.stall(hours * 3600)
        await host.clock.advance(1)
        assert len(await host.journal.records.documents("command")) == remembered


async def test_a_host_that_never_runs_for_an_hour_forgets_outcomes_too(host):
    await host.configure("")
    await host.stop()
    host.clock.stall(49 * 3600)
    await host.start()
    await host.clock.advance(1)
    assert await host.journal.records.documents("command") == {}


async def test_a_confirmed_control_is_reported_at_once_and_holds_until_its_end(host):
    changed = host.wan.devices.changed("box")
    command_id = await offer(host, for_s=100, life_s=10)
    assert changed.is_set()
    assert await in_force(host) == (command_id, False)
    assert await answer(host, command_id)
    assert host.uplink.state(command_id) == "done"
    assert await answer(host, command_id)
    assert await host.events("consumer") == ["control confirmed"]
    await host.clock.advance(99)
    assert await in_force(host) == (command_id, True)
    await host.clock.advance(2)
    assert await in_force(host) is None


@pytest.mark.parametrize("ending", [{"life_s": 10}, {"for_s": 10}])
async def test_an_unconfirmed_offer_is_reported_as_expired_when_it_runs_out(host, ending):
    command_id = await offer(host, **ending)
    await host.clock.advance(9.9)
    assert host.uplink.state(command_id) == "waiting"
    await host.clock.advance(0.3)
    assert host.uplink.state(command_id) == "expired"
    assert await in_force(host) is None
    assert not await answer(host, command_id)


async def test_a_declined_control_leaves_the_confirmed_one_in_force(host):
    confirmed = await offer(host)
    await answer(host, confirmed)
    declined = await offer(host)
    await answer(host, declined, applied=False, detail="charging is locked")
    report = host.uplink.reports[declined]
    assert report.state == "refused"
    assert report.detail.endswith(": charging is locked")
    assert await in_force(host) == (confirmed, True)


async def test_a_newer_control_supersedes_an_open_one(host):
    older = await offer(host)
    newer = await offer(host)
    assert not await answer(host, older)
    assert await answer(host, newer)
    assert [host.uplink.state(each) for each in (older, newer)] == ["superseded", "done"]


async def test_a_control_that_was_overtaken_on_its_way_is_never_offered(host):
    overtaken = host.signed(switch_off(host), issuer="grid")
    await host.clock.advance(1)
    newer = await offer(host)
    overtaken_id = host.uplink.file(overtaken)
    await host.clock.advance(61)
    assert host.uplink.state(overtaken_id) == "superseded"
    assert await in_force(host) == (newer, False)


async def test_revoking_a_controller_withdraws_its_offer_but_not_what_was_confirmed(host):
    confirmed = await offer(host)
    await answer(host, confirmed)
    offered = await offer(host)
    with provision(host.site) as provisioner:
        provisioner.revoke_party("grid")
    host.view.refresh()
    await host.clock.advance()
    assert host.uplink.state(offered) == "refused"
    assert await in_force(host) == (confirmed, True)
