"""The first page: alarms, services, and how many meters are in each state."""

from vsmgw.console.pages.meter_list import WORST_FIRST
from vsmgw.console.parameters import Parameters
from vsmgw.console.rendering import Page
from vsmgw.console.sources import Sources
from vsmgw.errors import VsmgwError
from vsmgw.fleet.meters import State, count_by_state

_ATTENTION_STATES = (State.REFUSED, State.FLAGGED, State.SILENT, State.UNKNOWN)
_ATTENTION_ROWS = 10


def page(sources: Sources, _parameters: Parameters) -> Page:
    meters, taken_us = sources.meters()
    status = None
    status_problem = None
    try:
        status, status_us = sources.status()
        taken_us = min(taken_us, status_us)
    except VsmgwError as error:
        status_problem = str(error)
    troubled = [meter for meter in meters if meter.state in _ATTENTION_STATES]
    troubled.sort(key=lambda meter: WORST_FIRST.index(meter.state))
    values = {
        "taken_us": taken_us,
        "status": status,
        "status_problem": status_problem,
        "counts": count_by_state(meters),
        "troubled": troubled[:_ATTENTION_ROWS],
        "troubled_count": len(troubled),
    }
    return Page("overview.html", values)
