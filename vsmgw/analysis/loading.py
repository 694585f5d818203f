"""Any supported file, as the data that an analysis takes."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Literal

from vsmgw.analysis.logs import Origin, Selection, read_logs
from vsmgw.analysis.series import to_data
from vsmgw.analysis.tables import read_table
from vsmgw.analysis.units import check_unit
from vsmgw.errors import InputError
from vsmgw.reliability import FailureData

# Enough for the largest number of failures that the models take, in a table of several columns.
MAX_BYTES = 256 << 20

PathLike = str | os.PathLike[str]


def load(
    paths: PathLike | Iterable[PathLike],
    unit: str | None = None,
    *,
    end: float | str | datetime | None = None,
    start: float | str | datetime | None = None,
    columns: Mapping[str, str | int] | None = None,
    sheet: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
    date_order: Literal["dmy", "mdy"] | None = None,
    origin: Origin | None = None,
    kind: str | Iterable[str] = (),
    component: str | Iterable[str] = (),
    version: str | Iterable[str] = (),
    cause: str | Iterable[str] = (),
    progress: Callable[[str], None] = lambda _: None,
) -> FailureData:
    """Read one table (CSV, TSV or xlsx), or any number of vsmgw's failure logs.

    Each argument means what the option of `vsmgw fit` with its name means. `columns` maps
    "times", "gaps", "counts", "cumulative" or "repairs" to a column's name, or its number from 1.
    The result's `notes` say how the input was read. Bad input raises `InputError`.
    """
    files = _distinct_files(paths)
    if not files:
        raise InputError("give a file to read")
    unit = check_unit(unit) if unit else None
    selection = Selection(origin, _names(kind), _names(component), _names(version), _names(cause))
    source = ", ".join(path.name for path in files[:3])
    if len(files) > 3:
        source += ", …"
    first, *others = files
    content = _read(first, progress)

    if not others and not _is_log(first, content):
        if selection != Selection():
            raise InputError(f"{first} is a table, and filters apply only to failure logs")
        try:
            table = read_table(content, columns or {}, sheet, decimal, progress)
            data = to_data(table, unit, start, end, decimal, date_order)
        except InputError as error:
            raise InputError(f"{first}: {error}") from None
        return replace(data, source=source)

    def logs() -> Iterator[tuple[str, bytes]]:
        """Each file is read only when its turn comes, since each may be large."""
        yield _named_log(first, content)
        for path in others:
            yield _named_log(path, _read(path, progress))

    if columns or sheet or decimal or date_order or start is not None or isinstance(end, datetime):
        raise InputError("options for columns, sheets, dates and the start apply only to tables")
    return replace(read_logs(logs(), unit or "s", end, selection), source=source)


def _distinct_files(paths: PathLike | Iterable[PathLike]) -> list[Path]:
    given = [paths] if isinstance(paths, str | os.PathLike) else paths
    files = {}
    for path in map(Path, given):
        # A folder is a site, or a campaign's output.
        file = path / "failures.jsonl" if path.is_dir() else path
        files[file.resolve()] = file
    return list(files.values())


def _named_log(path: Path, content: bytes) -> tuple[str, bytes]:
    if not _is_log(path, content):
        raise InputError(f"{path} is a table, and only failure logs can be combined")
    return str(path), content


def _names(names: str | Iterable[str]) -> frozenset[str]:
    return frozenset([names] if isinstance(names, str) else names)


def _read(path: Path, progress: Callable[[str], None]) -> bytes:
    progress(f"Reading {path.name}")
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if len(content) > MAX_BYTES:
        raise InputError(f"{path} is larger than the limit of {MAX_BYTES >> 20} MiB")
    return content


def _is_log(path: Path, content: bytes) -> bool:
    opening = content.lstrip(b"\0\xef\xbb\xbf\xff\xfe \t\r\n")
    return path.suffix.lower() == ".jsonl" or opening.startswith(b"{")
