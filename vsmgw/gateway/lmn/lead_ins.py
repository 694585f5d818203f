"""What the intake adds to a commit for a gateway with a profile that interpolates."""

from vsmgw.gateway.lmn.meter_states import Sender
from vsmgw.metering import series
from vsmgw.metering.periods import QUARTER_US, quarter_of
from vsmgw.storage.journal import Commit

# A reader has a layout for each of its values at most, and few of those are counters.
_MAX_LAYOUTS = 64


def add(sender: Sender, time_us: int, data: bytes, limit_us: int, commit: Commit) -> None:
    """Any reading may be the last before a quarter-hour, since no later one need come."""
    lead_in = series.lead_in_body(data)
    if lead_in is None:
        return
    commit.quarter_hour_entries.append((sender.gateway, sender.meter, time_us, lead_in))

    # It may also be the first after some quarter-hours, whose results are then out of date.
    if sender.latest_us is None or len(sender.latest_us) > _MAX_LAYOUTS:
        sender.latest_us = {}
    layout = lead_in.partition(b"|")[0]
    earlier_us = time_us - limit_us
    latest_us = sender.latest_us.get(layout, earlier_us)
    if latest_us < time_us:
        earlier_us = max(earlier_us, latest_us)
        sender.latest_us[layout] = time_us
    for quarter_us in range(quarter_of(earlier_us) + QUARTER_US, time_us, QUARTER_US):
        commit.sampled.append((sender.gateway, sender.meter, quarter_us, b""))
