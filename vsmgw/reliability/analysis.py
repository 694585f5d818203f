"""The whole analysis: the growth models, what was observed, and one verdict."""

from vsmgw.reliability.growth import Growth as Analysis
from vsmgw.reliability.growth import study_growth as analyse

__all__ = ["Analysis", "analyse"]
