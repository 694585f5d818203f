import csv
import io
import random
import sys
from datetime import datetime

import openpyxl
import pytest

from vsmgw.errors import InputError
from vsmgw.sheets import Cell, Kind, read_sheet

COLUMNS = {"meter": ["Zähler"], "label": ["Bezeichnung"]}


def read(tmp_path, content, **options):
    path = tmp_path / "table"
    path.write_bytes(content)
    return read_sheet(path, COLUMNS, ["meter"], **options)


def saved(book):
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("delimiter", ",;\t|")
def test_any_cells_come_back_in_any_dialect(tmp_path, encoding, delimiter):
    chance = random.Random(encoding + delimiter)
    labels = ["x" + "".join(chance.choices('äß€,;|\t" a', k=8)) + "x" for _ in range(20)]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter)
    writer.writerows([["Zähler, Stand; 2026"], [], [" ZÄHLER ", "Notiz", "Bezeichnung (frei)"]])
    writer.writerows([f"00{place}", "", label] for place, label in enumerate(labels))
    writer.writerow(["", "", ""])

    sheet = read(tmp_path, text.getvalue().encode(encoding))

    assert [record["label"].text for record in sheet.records] == labels
    assert sheet.records[0].number == 4
    assert sheet.records[0]["meter"] == Cell("000")
    assert sheet.unknown_headings == ["Notiz"]
    assert sheet.delimiter == delimiter


def test_a_stated_separator_a_repeated_header_and_a_slipped_cell(tmp_path):
    sheet = read(tmp_path, b"sep=;\nmeter;label\na\nmeter;label\nb;left;right\n")
    assert [(each.number, each.is_too_wide) for each in sheet.records] == [(3, False), (5, True)]
    assert sheet.records[0]["label"].text == ""


def test_a_columns_own_name_goes_before_its_other_headings(tmp_path):
    sheet = read(tmp_path, "Zähler,Meter\na,b\n".encode())
    assert sheet.records[0]["meter"].text == "b"
    assert sheet.unknown_headings == ["Zähler"]


def test_a_workbook_says_what_each_cell_is(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    table = book.create_sheet("Meters")
    values = ["007", 42, 0.1 + 0.2, 1.5e20, datetime(2026, 3, 1), True, "#N/A", "=A1", 123]
    for value in ["meter", *values]:
        table.append([value])
    table["A10"].number_format = "00000000"

    assert [record["meter"] for record in read(tmp_path, saved(book)).records] == [
        Cell("007"),
        Cell("42", Kind.NUMBER),
        Cell("0.3", Kind.NUMBER),
        Cell("150000000000000000000", Kind.NUMBER),
        Cell("2026-03-01 00:00:00", Kind.DATE),
        Cell("TRUE", Kind.BOOLEAN),
        Cell("#N/A", Kind.ERROR),
        Cell("=A1", Kind.FORMULA),
        Cell("00000123", Kind.NUMBER),
    ]


def test_one_of_two_fitting_sheets_must_be_chosen(tmp_path):
    book = openpyxl.Workbook()
    for title in ("North", "South"):
        table = book.create_sheet(title)
        table.append(["meter"])
        table.append([title])
    with pytest.raises(InputError, match="choose one of its sheets: North, South"):
        read(tmp_path, saved(book))
    assert read(tmp_path, saved(book), sheet="south").records[0]["meter"].text == "South"


def test_a_workbook_without_openpyxl_names_the_extra(tmp_path, monkeypatch):
    content = saved(openpyxl.Workbook())
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match=r"vsmgw\[lab\], or save the table as CSV"):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"\n\n", "the file is empty"),
        (b"a,b\n1,2\n", "no row is a header"),
        (b"label,b\n1,2\n", "row 1: the header has no column meter"),
        ("Zähler;ZAEHLER\n".encode(), "both name the column meter"),
        (b'meter\n"a\nb\n', "row 2: a quotation mark is never closed"),
        (b"meter\na\nb\nc\n", "more than the limit of 2 rows"),
        (b"PK\x03\x04 and no more", "not a readable xlsx workbook"),
        (b"\0\1\2", "binary"),
    ],
)
def test_what_is_no_table_is_refused_with_its_cause(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, content, max_rows=2)


def test_a_cell_that_is_merged_down_stands_in_each_of_its_rows(tmp_path):
    book = openpyxl.Workbook()
    rows = [["meter", "label", "note"], [None, None, "second header row"]]
    rows += [["a", "left"], ["b"], [], ["c"], ["d"]]
    for row in rows:
        book.active.append(row)
    for cells in ("A1:A2", "B1:B2", "B3:B6"):
        book.active.merge_cells(cells)
    records = read(tmp_path, saved(book)).records
    found = [(record["meter"].text, record["label"].text) for record in records]
    assert found == [("a", "left"), ("b", "left"), ("c", "left"), ("d", "")]
