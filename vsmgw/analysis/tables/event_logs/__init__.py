"""Logs of other programs as tables: `docker events`, `journalctl`, JSON Lines and plain lines.

Each reader adds a column `event` with its finding about each line, such as `failed`, `started`,
`other`, or `unknown` where only the user can tell. `states` goes on from there.
"""

from vsmgw.analysis.tables.event_logs import docker, journal
from vsmgw.analysis.tables.event_logs.lines import message_grid, timed_lines
from vsmgw.analysis.tables.event_logs.records import json_records, record_grid
from vsmgw.analysis.tables.grid import Grid
from vsmgw.analysis.tables.options import TableOptions


def event_grid(text: str, options: TableOptions) -> Grid | None:
    """None if the text is no log."""
    if records := json_records(text):
        return docker.from_records(records) or journal.from_records(records) or record_grid(records)
    notes: list[str] = []
    lines = timed_lines(text, options, notes)
    if not lines:
        return None
    grid = docker.from_lines(lines) or journal.from_lines(lines) or message_grid(lines)
    grid.notes += notes
    return grid
