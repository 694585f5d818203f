"""Files in, reports out: what surrounds the growth models of `vsmgw.reliability`."""

from vsmgw.analysis.loading import load
from vsmgw.analysis.sections import add_growth_sections, save_plots, write_report

__all__ = ["add_growth_sections", "load", "save_plots", "write_report"]
