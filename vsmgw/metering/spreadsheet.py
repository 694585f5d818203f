"""Readings as CSV, with a row for each value, that is safe to open in a spreadsheet."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence

from vsmgw.metering import body
from vsmgw.metering.reading import status_of_value

_COLUMNS = ("gateway", "meter", "time", "obis", "value", "unit", "status", "serial", "value_time")
# A spreadsheet that assumes another separator also begins a cell in the middle of ours.
_FORMULA = re.compile(r'(?:^|(?<=[,;\t\r\n]))(?=[\s"]*+[-=+@])')
_Entry = tuple[str, str, int, bytes]


def as_text(cell: str) -> str:
    """A spreadsheet would run a cell that begins like a formula."""
    return _FORMULA.sub("'", cell)


def _encode(cells: Iterable[Sequence[str]], german: bool) -> bytes:
    text = io.StringIO()
    csv.writer(text, delimiter=";" if german else ",").writerows(cells)
    return text.getvalue().encode()


def _cells(entries: Iterable[_Entry], german: bool) -> Iterator[Sequence[str]]:
    for entry in entries:
        reading = body.export(*entry)
        first = (reading["gateway"], reading["meter"], reading["time"])
        for code, item in reading["values"].items():
            serial = reading.get("sub_serials", {}).get(code) or reading.get("serial", "")
            last = (as_text(status_of_value(reading, code)), as_text(serial))
            number = item["value"].replace(".", ",") if german else item["value"]
            yield (*first, code, number, as_text(item["unit"] or ""), *last, item.get("time", ""))


def header(*, german: bool) -> bytes:
    return _encode([_COLUMNS], german)


def rows(entries: Iterable[_Entry], *, german: bool) -> bytes:
    return _encode(_cells(entries, german), german)
