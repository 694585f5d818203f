"""A solved capacity plan as JSON, and as a sheet for the terminal and the page."""

from vsmgw.planning.capacity.report.json_output import to_json
from vsmgw.planning.capacity.report.sheet import to_sheet

__all__ = ["to_json", "to_sheet"]
