"""Readings as CSV, with a row for each value, that is safe to open in a spreadsheet.

pandas reads no time column that has fractions of a second in only some rows. So a writer first
looks through its readings with `has_fraction`, and then writes all times with six digits or none.
"""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence

from vsmgw.metering import body
from vsmgw.metering.periods import SECOND_US
from vsmgw.metering.reading import status_of_value

_COLUMNS = ("gateway", "meter", "time", "obis", "value", "unit", "status", "serial", "value_time")
# A spreadsheet that assumes another separator also begins a cell in the middle of ours.
_FORMULA = re.compile(r'(?:^|(?<=[,;\t\r\n]))(?=[\s"]*+[-=+@])')
_Entry = tuple[str, str, int, bytes]


def as_text(cell: str) -> str:
    """A spreadsheet would run a cell that begins like a formula."""
    return _FORMULA.sub("'", cell)


def encode(cells: Iterable[Sequence[str]], *, german: bool) -> bytes:
    text = io.StringIO()
    csv.writer(text, delimiter=";" if german else ",").writerows(cells)
    return text.getvalue().encode()


def has_fraction(entry: _Entry) -> bool:
    """Whether its time, or that of one of its values, is no whole second."""
    _, _, time_us, data = entry
    return any(each_us % SECOND_US for each_us in (time_us, *body.value_times_us(data)))


def _with_fraction(time: str) -> str:
    return time if "." in time or not time else time.replace("Z", ".000000Z")


def _cells(entries: Iterable[_Entry], german: bool, fractions: bool) -> Iterator[Sequence[str]]:
    for entry in entries:
        if not fractions and has_fraction(entry):
            # It was stored after the writer had looked, so it belongs to a later file.
            continue
        reading = body.export(*entry)
        time = _with_fraction(reading["time"]) if fractions else reading["time"]
        first = (reading["gateway"], reading["meter"], time)
        for code, item in reading["values"].items():
            serial = reading.get("sub_serials", {}).get(code) or reading.get("serial", "")
            last = (as_text(status_of_value(reading, code)), as_text(serial))
            number = item["value"].replace(".", ",") if german else item["value"]
            value_time = item.get("time", "")
            if fractions:
                value_time = _with_fraction(value_time)
            yield (*first, code, number, as_text(item["unit"] or ""), *last, value_time)


def header(*, german: bool) -> bytes:
    return encode([_COLUMNS], german=german)


def rows(entries: Iterable[_Entry], *, german: bool, fractions: bool) -> bytes:
    """`fractions` says whether any reading of the whole file has one."""
    return encode(_cells(entries, german, fractions), german=german)
