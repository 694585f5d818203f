"""JSON objects, one after the other or in a list, as rows."""

import json
import re
from datetime import UTC, datetime, timedelta
from typing import Any

from vsmgw.analysis.tables.grid import Grid, cell_text, filled
from vsmgw.errors import InputError

# The line on which an object starts, and its values by key. Nested keys are joined with dots.
Record = tuple[int, dict[str, str]]

_OPENING = re.compile(r'\s*(\[\s*)?\{\s*"')
_BETWEEN = re.compile(r"[\s,\[\]]*")
_MAX_KEYS = 256


def json_records(text: str) -> list[Record]:
    """Empty if the text is not JSON."""
    if not _OPENING.match(text):
        return []
    decoder = json.JSONDecoder()
    records = []
    line = 1
    counted = 0
    position = text.index("{")
    while position < len(text):
        line += text.count("\n", counted, position)
        counted = position
        try:
            value, position = decoder.raw_decode(text, position)
            records.append((line, _flat(value)))
        except (ValueError, RecursionError, AttributeError):
            raise InputError(f"line {line} is no complete JSON object") from None
        between = _BETWEEN.match(text, position)
        position = between.end() if between else position
    return records


def _flat(record: dict[str, Any], prefix: str = "") -> dict[str, str]:
    flat = {}
    for key, value in record.items():
        if isinstance(value, dict):
            flat.update(_flat(value, f"{prefix}{key}."))
        else:
            flat[prefix + key] = cell_text(value)
    return flat


def record_grid(records: list[Record]) -> Grid:
    names = list(dict.fromkeys(key for _, record in records for key in record))
    if len(names) > _MAX_KEYS:
        raise InputError(f"the objects have more different keys than the limit of {_MAX_KEYS}")
    rows = ((line, [record.get(name, "") for name in names]) for line, record in records)
    note = "This is no failure log of vsmgw, so each JSON object was read as a row of a table."
    return Grid(filled(rows), names=names, notes=[note])


def unix_date(line: int, digits: str, per_second: int) -> str:
    try:
        since = timedelta(microseconds=int(digits) * 1_000_000 // per_second)
        return (datetime(1970, 1, 1, tzinfo=UTC) + since).isoformat()
    except (ValueError, OverflowError):
        raise InputError(f"line {line} has no valid time") from None
