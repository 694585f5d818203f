"""A solved block diagram as JSON, and as a sheet for the terminal and the page."""

from vsmgw.planning.availability.report.json_output import to_json
from vsmgw.planning.availability.report.sheet import to_sheet

__all__ = ["to_json", "to_sheet"]
