"""A solved service as JSON, and as a sheet for the terminal and the page."""

from vsmgw.planning.service.report.json_output import to_json
from vsmgw.planning.service.report.sheet import to_sheet

__all__ = ["to_json", "to_sheet"]
