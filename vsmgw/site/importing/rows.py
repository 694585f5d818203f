"""Reads a meter list, and checks each row by itself."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args

from vsmgw.errors import InputError
from vsmgw.formats.firmware import Firmware, Reader, Target, parse_mapping
from vsmgw.formats.keys import parse_key
from vsmgw.formats.settings import parse_energy_unit, parse_radio_id
from vsmgw.metering import serials
from vsmgw.metering.media import Medium
from vsmgw.sheets import Cell, Kind, Record, fold, read_sheet
from vsmgw.site.config import load_zone
from vsmgw.site.importing import damage
from vsmgw.site.importing.columns import HEADINGS, REQUIRED, parse_medium
from vsmgw.site.importing.findings import Findings
from vsmgw.site.meter_settings import parse_label
from vsmgw.site.provisioning import check_id
from vsmgw.site.registry import MAX_METERS

# What people write for "none". A dash folds to nothing.
_PLACEHOLDERS = {"", "na", "nan", "none", "null", "unknown", "ka", "kein", "keine", "unbekannt"}
_TOTALS = {"total", "sum", "summe", "gesamt", "ergebnis"}
_WITH_DECIMALS = re.compile(r"\d+[.,]00?")
_HEX_KEY = re.compile(r"[0-9a-fA-F]{32}")
_BETWEEN_ENTRIES = re.compile(r"[;|\n]")
_BEFORE_ENTRY = re.compile(r"[,\s]+(?=[^\s,=]+\s*=)")


@dataclass(slots=True)
class Row:
    """What the operator says of one meter. None stands for a cell that is empty, or refused."""

    number: int
    gateway: str
    meter: str
    medium: Medium | None = None
    serial: str | None = None
    label: str | None = None
    timezone: str | None = None
    reader: Reader | None = None
    aes_key: bytes | None = None
    auth_key: bytes | None = None
    radio_id: str | None = None
    energy_unit: str | None = None


def _id(cell: Cell) -> str:
    name = damage.exact_text(cell)
    check_id(name)
    if name.lower() in _TOTALS:
        raise ValueError(f"{name!r} looks like a row of totals: delete that row")
    return name


def _serial(cell: Cell) -> str:
    text = damage.exact_text(cell)
    if _WITH_DECIMALS.fullmatch(text):
        raise ValueError(f"the spreadsheet has given it decimals: {damage.REMEDY}")
    if _HEX_KEY.fullmatch(text) and not serials.is_hex_coded(text):
        raise ValueError("it looks like a key, and a serial number is no secret")
    return serials.parse_serial(text)


def _label(cell: Cell) -> str:
    if _HEX_KEY.fullmatch(cell.text):
        raise ValueError("it looks like a key, and a label is no secret")
    return parse_label(cell.text)


def _zone(cell: Cell) -> str:
    load_zone(cell.text)
    return cell.text


def _firmware(cell: Cell) -> str:
    known = get_args(Firmware)
    if fold(cell.text) not in known:
        raise ValueError(f"{cell.text[:60]!r} is none of {', '.join(known)}")
    return fold(cell.text)


def _mapping(cell: Cell) -> dict[str, Target]:
    entries = []
    for part in _BETWEEN_ENTRIES.split(cell.text):
        # A single entry may have spaces in its key.
        entries += _BEFORE_ENTRY.split(part) if part.count("=") > 1 else [part]
    return parse_mapping(entry for entry in entries if entry.strip())


def _key(cell: Cell) -> bytes:
    text = damage.exact_text(cell)
    if cell.kind is Kind.NUMBER or damage.may_be_rounded(text):
        raise ValueError(f"the spreadsheet has taken the key for a number: {damage.REMEDY}")
    return parse_key(text)


def _radio_id(cell: Cell) -> str:
    text = damage.exact_text(cell)
    return parse_radio_id(text.zfill(8) if cell.kind is Kind.NUMBER else text)


_PARSERS: dict[str, Callable[[Cell], Any]] = {
    "gateway": _id,
    "meter": _id,
    "medium": lambda cell: parse_medium(cell.text),
    "serial": _serial,
    "label": _label,
    "zone": _zone,
    "firmware": _firmware,
    "mapping": _mapping,
    "aes_key": _key,
    "auth_key": _key,
    "radio_id": _radio_id,
    "energy_unit": lambda cell: parse_energy_unit(cell.text),
}


def _is_given(column: str, cell: Cell) -> bool:
    if not cell.text:
        return False
    is_taken_as_it_is = column in (*REQUIRED, "label") or cell.text.startswith("#")
    return is_taken_as_it_is or fold(cell.text) not in _PLACEHOLDERS


def _read_row(record: Record, findings: Findings) -> Row | None:
    """None unless it has both ids. With those, it is checked further whatever else is wrong."""
    number = record.number
    if record.is_too_wide:
        findings.refuse(number, "it has more cells than the header: quote a cell with a separator")
        return None
    given = {column: cell for column, cell in record.cells.items() if _is_given(column, cell)}
    values = {}
    for column, cell in given.items():
        try:
            values[column] = _PARSERS[column](cell)
        except (ValueError, InputError) as error:
            findings.refuse(number, f"{column}: {error}")
    for column in REQUIRED:
        if column not in given:
            findings.refuse(number, f"{column} is empty")
        elif given[column].kind is Kind.NUMBER:
            findings.note("an id is stored as a number, so it may have lost leading zeros", number)
    if record["label"].kind in (Kind.DATE, Kind.ERROR):
        findings.note("the spreadsheet has made a date or an error of the label", number)
    if ("firmware" in given) != ("mapping" in given):
        findings.refuse(number, "firmware and mapping go together")
    if "gateway" not in values or "meter" not in values:
        return None
    has_reader = "firmware" in values and "mapping" in values
    return Row(
        number=number,
        gateway=values["gateway"],
        meter=values["meter"],
        medium=values.get("medium"),
        serial=values.get("serial"),
        label=values.get("label"),
        timezone=values.get("zone"),
        reader=Reader(values["firmware"], values["mapping"]) if has_reader else None,
        aes_key=values.get("aes_key"),
        auth_key=values.get("auth_key"),
        radio_id=values.get("radio_id"),
        energy_unit=values.get("energy_unit"),
    )


def _refuse_rounded_serials(rows: list[Row], findings: Findings) -> None:
    """One long number with all its digits shows that the column was kept as text."""
    long = {row.number: row.serial for row in rows if damage.is_long_number(row.serial or "")}
    if all(damage.may_be_rounded(serial or "") for serial in long.values()):
        for number in long:
            findings.refuse(
                number,
                f"serial: it ends in zeros, as if the spreadsheet had rounded it: {damage.REMEDY}; "
                "if it is right, write it with a space in it",
            )


def read_rows(path: Path, sheet_title: str | None, findings: Findings) -> list[Row]:
    """Raises InputError if the file as a whole is no meter list."""
    sheet = read_sheet(path, HEADINGS, REQUIRED, sheet=sheet_title, max_rows=MAX_METERS)
    if not sheet.records:
        raise InputError(f"{path}: there is no row below the header")
    if sheet.unknown_headings:
        unknown = ", ".join(repr(heading) for heading in sheet.unknown_headings)
        findings.note(f"these columns are not known, and are left out: {unknown}")
    rows = [row for record in sheet.records if (row := _read_row(record, findings))]
    _refuse_rounded_serials(rows, findings)
    return rows
