"""A kit for self-contained HTML reports with plots in one style.

Importing it is cheap. Loading matplotlib takes longer than most fits and plans, so this package
and the modules that draw with it import matplotlib only inside the functions that need it.
"""

from vsmgw.report.colors import COLORS
from vsmgw.report.figures import new_figure, render_figure
from vsmgw.report.page import Page

__all__ = ["COLORS", "Page", "new_figure", "render_figure"]
