"""Reads a table that a spreadsheet program has saved, as CSV in any locale or as xlsx.

    columns = {"time": ["zeit", "beginn"], "price": ["preis"]}
    sheet = read_sheet(path, columns, required=["time", "price"])
    for record in sheet.records:
        print(record.number, record["price"].text)

The header is the row that names the most columns, so titles may stand above it. What a cell
means, such as which mark is the decimal one, is left to the caller.
"""

from vsmgw.sheets.cells import Cell, Kind
from vsmgw.sheets.table import Record, Sheet, fold, read_sheet

__all__ = ["Cell", "Kind", "Record", "Sheet", "fold", "read_sheet"]
