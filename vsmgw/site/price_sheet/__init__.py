"""Reads prices from a CSV or xlsx file, as an exchange or a spreadsheet program has saved it.

`reading.py` finds the columns. `times.py` turns the rows into spans of time, and `amounts.py` their
cells into prices for one kWh. What could mean two things is refused, with the option that decides.
"""

from vsmgw.site.price_sheet.options import Options
from vsmgw.site.price_sheet.reading import PriceSheet, read

__all__ = ["Options", "PriceSheet", "read"]
