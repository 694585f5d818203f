"""Writes a report's rows as an xlsx workbook, one row at a time.

The format is a zip of XML files. Writing its few parts here needs no extra, and keeps each number
as the decimal text that it is, where the libraries would pass it through a float. Text is written
as an inline string, which a spreadsheet never takes for a formula.
"""

import re
import zipfile
from collections.abc import Callable, Iterable
from datetime import datetime, timedelta, tzinfo
from decimal import Decimal
from functools import lru_cache
from string import ascii_uppercase
from typing import BinaryIO
from xml.sax.saxutils import escape

from vsmgw.consumption import output
from vsmgw.consumption.curve import Quality
from vsmgw.consumption.rows import COLUMNS, Row
from vsmgw.errors import InputError
from vsmgw.metering.series import EXACT

# Below the heading.
MAX_ROWS = 2**20 - 1
# A spreadsheet rounds a number with more.
_MAX_DIGITS = 15
_DAY_ZERO = datetime(1899, 12, 30)
_LETTERS = ascii_uppercase[: len(COLUMNS)]
_WIDTHS = {"gateway": 14, "meter": 18, "from": 21, "to": 21, "value": 14, "unit": 7}
_WIDTHS |= {"local_from": 17, "local_to": 17, "label": 28, "register": 18, "note": 50}
_USUAL_WIDTH = 13
# What XML cannot hold, and what a spreadsheet would take for such a character's escape.
_UNWRITABLE = re.compile(r"[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")

# The places of the formats in `_STYLES`.
_PLAIN = 0
_HEADING = 1
_DATE = 2
_WARNING = 3
_TEXT = 4

_HEAD = '<?xml version="1.0" encoding="UTF-8" standalone="yes"?>\n'
_SCHEMAS = "http://schemas.openxmlformats.org"
_MAIN = f"{_SCHEMAS}/spreadsheetml/2006/main"
_RELATION = f"{_SCHEMAS}/officeDocument/2006/relationships"
_TYPE = "application/vnd.openxmlformats-officedocument.spreadsheetml"
_CONTENT_TYPES = f"""<Types xmlns="{_SCHEMAS}/package/2006/content-types">
<Default Extension="rels" ContentType="application/vnd.openxmlformats-package.relationships+xml"/>
<Default Extension="xml" ContentType="application/xml"/>
<Override PartName="/xl/workbook.xml" ContentType="{_TYPE}.sheet.main+xml"/>
<Override PartName="/xl/worksheets/sheet1.xml" ContentType="{_TYPE}.worksheet+xml"/>
<Override PartName="/xl/styles.xml" ContentType="{_TYPE}.styles+xml"/>
</Types>"""
_ROOT_RELATIONS = f"""<Relationships xmlns="{_SCHEMAS}/package/2006/relationships">
<Relationship Id="rId1" Type="{_RELATION}/officeDocument" Target="xl/workbook.xml"/>
</Relationships>"""
_WORKBOOK_RELATIONS = f"""<Relationships xmlns="{_SCHEMAS}/package/2006/relationships">
<Relationship Id="rId1" Type="{_RELATION}/worksheet" Target="worksheets/sheet1.xml"/>
<Relationship Id="rId2" Type="{_RELATION}/styles" Target="styles.xml"/>
</Relationships>"""
_WORKBOOK = f"""<workbook xmlns="{_MAIN}" xmlns:r="{_RELATION}">
<bookViews><workbookView/></bookViews>
<sheets><sheet name="consumption" sheetId="1" r:id="rId1"/></sheets>
<definedNames><definedName name="_xlnm._FilterDatabase" localSheetId="0" hidden="1"
>consumption!$A$1:${_LETTERS[-1]}${{last}}</definedName></definedNames>
</workbook>"""
_STYLES = f"""<styleSheet xmlns="{_MAIN}">
<numFmts count="1"><numFmt numFmtId="164" formatCode="yyyy\\-mm\\-dd\\ hh:mm"/></numFmts>
<fonts count="2">
<font><sz val="11"/><name val="Calibri"/></font>
<font><b/><sz val="11"/><name val="Calibri"/></font>
</fonts>
<fills count="3">
<fill><patternFill patternType="none"/></fill>
<fill><patternFill patternType="gray125"/></fill>
<fill><patternFill patternType="solid"><fgColor rgb="FFFFEB9C"/></patternFill></fill>
</fills>
<borders count="1"><border><left/><right/><top/><bottom/><diagonal/></border></borders>
<cellStyleXfs count="1"><xf numFmtId="0" fontId="0" fillId="0" borderId="0"/></cellStyleXfs>
<cellXfs count="5">
<xf numFmtId="0" fontId="0" fillId="0" borderId="0" xfId="0"/>
<xf numFmtId="0" fontId="1" fillId="0" borderId="0" xfId="0" applyFont="1"/>
<xf numFmtId="164" fontId="0" fillId="0" borderId="0" xfId="0" applyNumberFormat="1"/>
<xf numFmtId="0" fontId="0" fillId="2" borderId="0" xfId="0" applyFill="1"/>
<xf numFmtId="49" fontId="0" fillId="0" borderId="0" xfId="0" applyNumberFormat="1"/>
</cellXfs>
<cellStyles count="1"><cellStyle name="Normal" xfId="0" builtinId="0"/></cellStyles>
</styleSheet>"""
_SHEET_START = f"""<worksheet xmlns="{_MAIN}">
<sheetViews><sheetView workbookViewId="0">
<pane xSplit="2" ySplit="1" topLeftCell="C2" activePane="bottomRight" state="frozen"/>
</sheetView></sheetViews>
<cols>{{widths}}</cols>
<sheetData>"""
_SHEET_END = f'</sheetData><autoFilter ref="A1:{_LETTERS[-1]}{{last}}"/></worksheet>'


def check_size(rows: int) -> None:
    if rows > MAX_ROWS:
        raise InputError(
            f"a sheet holds {MAX_ROWS:,} rows, and this report has more: "
            "take fewer meters, longer periods or --format csv"
        )


# Each of these gives what follows a cell's reference.


@lru_cache(16_384)
def _text(text: str, style: int = _TEXT) -> str:
    writable = _UNWRITABLE.sub(lambda match: f"_x{ord(match[0]):04X}_", text)
    content = f'<is><t xml:space="preserve">{escape(writable)}</t></is>'
    return f' s="{style}" t="inlineStr">{content}</c>'


def _number(text: str) -> str:
    if len(text) > _MAX_DIGITS:
        digits = Decimal(text).normalize(EXACT).as_tuple().digits
        if len(digits) > _MAX_DIGITS:
            return _text(text)
    return f"><v>{text}</v></c>"


@lru_cache(16_384)
def _date(text: str) -> str:
    days = (datetime.fromisoformat(text) - _DAY_ZERO) / timedelta(days=1)
    return f' s="{_DATE}"><v>{days!r}</v></c>'


def _quality(text: str) -> str:
    is_lacking = Quality[text.upper()] >= Quality.INCOMPLETE
    return _text(text, _WARNING if is_lacking else _PLAIN)


_KINDS: dict[str, Callable[[str], str]] = {
    **dict.fromkeys(("value", "tenant", "price", "cost", "standing_charge"), _number),
    **dict.fromkeys(("local_from", "local_to"), _date),
    "quality": _quality,
}
_WRITERS = [_KINDS.get(name, _text) for name in COLUMNS]


def _row(number: int, contents: Iterable[str | None]) -> bytes:
    cells = [
        f'<c r="{letter}{number}"{content}'
        for letter, content in zip(_LETTERS, contents, strict=True)
        if content is not None
    ]
    return f'<row r="{number}">{"".join(cells)}</row>\n'.encode()


def _contents(row: Row, zone: tzinfo) -> list[str | None]:
    cells = zip(_WRITERS, output.cells(row, zone), strict=True)
    return [None if cell is None else write(str(cell)) for write, cell in cells]


def _widths() -> str:
    return "".join(
        f'<col min="{place}" max="{place}" width="{_WIDTHS.get(name, _USUAL_WIDTH)}"'
        ' customWidth="1"/>'
        for place, name in enumerate(COLUMNS, 1)
    )


def write(file: BinaryIO, rows: Iterable[Row], zone: tzinfo) -> None:
    """Raises InputError once there are too many rows, and leaves the file unfinished."""
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=3) as archive:
        archive.writestr("[Content_Types].xml", _HEAD + _CONTENT_TYPES)
        archive.writestr("_rels/.rels", _HEAD + _ROOT_RELATIONS)
        archive.writestr("xl/_rels/workbook.xml.rels", _HEAD + _WORKBOOK_RELATIONS)
        archive.writestr("xl/styles.xml", _HEAD + _STYLES)
        count = 0
        with archive.open("xl/worksheets/sheet1.xml", "w") as sheet:
            sheet.write((_HEAD + _SHEET_START.format(widths=_widths())).encode())
            sheet.write(_row(1, [_text(name, _HEADING) for name in COLUMNS]))
            for count, row in enumerate(rows, 1):
                check_size(count)
                sheet.write(_row(count + 1, _contents(row, zone)))
            sheet.write(_SHEET_END.format(last=count + 1).encode())
        archive.writestr("xl/workbook.xml", _HEAD + _WORKBOOK.format(last=count + 1))
