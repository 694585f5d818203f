"""Finds the ids, serial numbers and keys that a spreadsheet program has taken for something else.

No message here shows the cell, since it may hold a key.
"""

import re

from vsmgw.sheets import Cell, Kind

# A spreadsheet keeps so many digits of a number, and makes zeros of the rest.
_KEPT_DIGITS = 15
REMEDY = "format the column as text, and enter it again"

_MONTH = "(?:jan|feb|mar|mär|mrz|apr|may|mai|jun|jul|aug|sep|oct|okt|nov|dec|dez)"
_YEAR = r"(?:19|20)\d\d"
_SYMPTOMS = re.compile(
    r"(?P<rounded>\d+(?:[.,]\d+)?E\+\d+|\d[.,]\d+E-?\d+)"
    rf"|(?P<date>\d\d?[-. ]+{_MONTH}(?:[-. ]+\d+)?|{_MONTH}[- ]\d\d"
    rf"|(?:\d\d?[./]\d\d?[./]{_YEAR}|{_YEAR}-[01]\d-[0-3]\d)(?:[ T]00:00.*)?)"
    r"|(?P<error>#[A-Z/0]+[!?]?|#+)",
    re.IGNORECASE,
)
# Two ways to keep a spreadsheet from taking a cell for a number.
_PROTECTED = re.compile(r'="(.*)"|\'(.*)')


def exact_text(cell: Cell) -> str:
    """For a cell in which every character counts. Raises ValueError if it has been changed."""
    if protected := _PROTECTED.fullmatch(cell.text):
        return (protected[1] or protected[2] or "").strip()
    found = _SYMPTOMS.fullmatch(cell.text)
    symptom = found.lastgroup if found else None
    if cell.kind is Kind.ERROR or symptom == "error":
        raise ValueError("the cell holds the error of a formula")
    if cell.kind is Kind.FORMULA:
        raise ValueError("its formula was never calculated: open the workbook, and save it again")
    if cell.kind is Kind.DATE or symptom == "date":
        raise ValueError(f"the spreadsheet has made a date of it: {REMEDY}")
    is_number = cell.kind is Kind.NUMBER
    if symptom == "rounded" or (is_number and len(cell.text.lstrip("0")) > _KEPT_DIGITS):
        raise ValueError(f"the spreadsheet has rounded it as a number, and lost digits: {REMEDY}")
    if cell.kind is Kind.BOOLEAN or (is_number and not cell.text.isdigit()):
        raise ValueError(f"the spreadsheet has taken it for a value: {REMEDY}")
    return cell.text


def is_long_number(text: str) -> bool:
    return text.isdigit() and len(text.lstrip("0")) > _KEPT_DIGITS


def may_be_rounded(text: str) -> bool:
    """In a CSV file, a long number that was rounded and then written out ends in zeros."""
    return is_long_number(text) and len(text.strip("0")) <= _KEPT_DIGITS
