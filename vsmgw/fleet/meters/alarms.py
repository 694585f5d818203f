"""The alarms that `vsmgw status` takes from the meters' states.

A host's own alarms miss a meter that calls another host, one whose refusals do not yet amount to
silence, and a flagged counter that only other values follow.
"""

from collections.abc import Sequence

from vsmgw.fleet.meters.model import MeterOverview, State
from vsmgw.metering.periods import HOUR_US
from vsmgw.service.ops import some_names


def state_alarms(meters: Sequence[MeterOverview], now_us: int) -> list[str]:
    alarms = []
    for state in (State.REFUSED, State.FLAGGED):
        ids = [meter.id for meter in meters if meter.state is state and _has_lasted(meter, now_us)]
        if ids:
            alarms.append(
                f"{len(ids)} meter(s) have been {state.words} for an hour: {some_names(ids)}; "
                "see `vsmgw meter list`"
            )
    if unknown := [meter for meter in meters if meter.state is State.UNKNOWN]:
        alarms.append(f"the state of {len(unknown)} meter(s) is unknown: {unknown[0].reason}")
    return alarms


def _has_lasted(meter: MeterOverview, now_us: int) -> bool:
    return meter.trouble_since_us is not None and now_us - meter.trouble_since_us >= HOUR_US
