"""How each of a site's meters is doing, for `vsmgw meter list`, `status` and the console.

Theory of operation

`overview` asks no service. It reads the store, so it works in the same way wherever the site runs,
and while it is down, and no measured value passes the ops listener, which needs no login.

- evidence.py gathers what a host's journal has of each meter: its saved state, its refusals, the
  certificate that it last showed, and its readings in the log's newest rows. A meter's first
  reading and each flagged one are committed with its state, so those show as soon as they are
  acknowledged.
- The concentrator's newest reading stands in for a meter that is not in those rows.
- states.py holds the rules that turn this evidence into a state and a reason.
- alarms.py makes an alarm of a state that lasts.

A journal that cannot be read makes its own meters `unknown`, and no others.
"""

from vsmgw.fleet.meters.alarms import state_alarms
from vsmgw.fleet.meters.csv_file import as_csv
from vsmgw.fleet.meters.listing import count_by_state, ids_by_state, overview, select, summary
from vsmgw.fleet.meters.model import CertificateInUse, LastReading, MeterOverview, State

__all__ = [
    "CertificateInUse",
    "LastReading",
    "MeterOverview",
    "State",
    "as_csv",
    "count_by_state",
    "ids_by_state",
    "overview",
    "select",
    "state_alarms",
    "summary",
]
