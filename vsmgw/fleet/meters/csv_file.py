"""The list of meters as CSV, for `vsmgw meter list` and the console."""

import csv
import io
from collections.abc import Sequence
from typing import Any

from vsmgw.fleet.meters.model import MeterOverview
from vsmgw.metering.periods import SECOND_US
from vsmgw.metering.spreadsheet import as_text
from vsmgw.metering.times import column_format
from vsmgw.site.registry import Meter, Registry

_CSV_COLUMNS = (
    "id",
    "gateway",
    "medium",
    "label",
    "serial",
    "state",
    "reason",
    "last_heard",
    "reading_time",
    "obis",
    "value",
    "unit",
    "reading_status",
    "certificate",
    "certificate_ends",
    "expires",
    "has_key",
    "radio_id",
)
_TIME_COLUMNS = ("last_heard", "reading_time", "certificate_ends", "expires")
_USERS_COLUMNS = ("label", "serial", "reason", "unit")


def _csv_row(meter: MeterOverview, registered: Meter) -> dict[str, Any]:
    """Its times are still numbers."""
    row: dict[str, Any] = {
        "id": meter.id,
        "gateway": meter.gateway,
        "medium": meter.medium and meter.medium.value,
        "label": meter.label,
        "serial": meter.serial,
        "state": meter.state.value,
        "reason": meter.reason,
        "last_heard": meter.last_heard_us,
        "expires": registered.cert.expires_s * SECOND_US,
        "has_key": "true" if registered.has_key else "false",
        "radio_id": registered.radio_id,
    }
    if reading := meter.last_reading:
        row["reading_time"] = reading.time_us
        row["obis"] = reading.obis
        row["value"] = None if reading.value is None else format(reading.value, "f")
        row["unit"] = reading.unit
        row["reading_status"] = reading.status
    if certificate := meter.certificate:
        row["certificate"] = certificate.which
        row["certificate_ends"] = certificate.ends_s * SECOND_US
    for column in _USERS_COLUMNS:
        row[column] = as_text(row.get(column) or "")
    return row


def as_csv(meters: Sequence[MeterOverview], registry: Registry, *, decimal_comma: bool) -> str:
    rows = [_csv_row(meter, registry.meters[meter.id]) for meter in meters]
    for column in _TIME_COLUMNS:
        timed = [row for row in rows if row.get(column) is not None]
        time_text = column_format(row[column] for row in timed)
        for row in timed:
            row[column] = time_text(row[column])
    if decimal_comma:
        for row in rows:
            row["value"] = (row.get("value") or "").replace(".", ",")
    text = io.StringIO()
    writer = csv.DictWriter(text, _CSV_COLUMNS, delimiter=";" if decimal_comma else ",")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()
