"""A kit for self-contained HTML reports with plots in one style."""

from vsmgw.report.figures import COLORS, new_figure, render_figure
from vsmgw.report.page import Page

__all__ = ["COLORS", "Page", "new_figure", "render_figure"]
