"""A journal that is blank, or of which the concentrator has more than the host, in memory."""

from tests.gateway.helpers import readings
from vsmgw.gateway import journal_identity
from vsmgw.protocol import wire


def requests(host):
    return [request for _, request in host.uplink.batch_requests]


def notices(host):
    return [request.notice for request in requests(host) if request.notice]


async def restart(host):
    await host.stop()
    await journal_identity.note_start(host.view, host.journal, has_meter_states=False)
    await host.start()
    await host.clock.advance(3)


async def test_a_blank_journal_says_so_once(host):
    await restart(host)
    await restart(host)
    assert notices(host) == [wire.BLANK]


async def test_a_journal_with_readings_is_not_blank(host):
    await host.take(readings(1))
    await host.clock.advance(1)
    await restart(host)
    assert notices(host) == []


async def test_a_position_ahead_of_the_cursor_is_no_sign_of_a_copy(host):
    await host.take(readings(3))
    await host.clock.advance(1)
    await host.journal.advance("concentrator", 0)
    await restart(host)
    assert {request.stretch.journal for request in requests(host)} == {host.journal.id}


async def test_an_overtaken_journal_keeps_a_new_name_and_sends_nothing_twice(host):
    await host.take(readings(3))
    await host.clock.advance(1)
    await host.uplink.batches(wire.Request([], wire.JournalRange(host.journal.id, 3, 9, False)))
    await host.clock.advance(5)
    new_name = requests(host)[-1].stretch.journal
    await host.take(readings(3, 5))
    await restart(host)
    assert notices(host) == [wire.OVERTAKEN]
    assert requests(host)[-1].stretch.journal == new_name != host.journal.id
    assert len(host.uplink.readings) == 5
