"""Any supported file, as the data that an analysis takes."""

import json
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import Any, Literal

import numpy as np

from vsmgw import failurelog
from vsmgw.analysis.logs import Origin, Selection, read_logs
from vsmgw.analysis.tables import Frame, TableOptions, is_frame, read_file, read_frame
from vsmgw.analysis.units import check_unit
from vsmgw.errors import InputError
from vsmgw.reliability import FailureData
from vsmgw.reliability.timedeltas import seconds_in
from vsmgw.site.layout import CONFIG_NAME, Site
from vsmgw.site.whole_log import LogPart, nothing_recorded, read_whole_log

# Enough for the largest number of failures that the models take, in a table of several columns.
MAX_BYTES = 256 << 20
# Enough for the first record of a log.
_OPENING_BYTES = 1 << 20

PathLike = str | os.PathLike[str]


def load(
    paths: PathLike | Iterable[PathLike] | Frame,
    unit: str | None = None,
    *,
    end: float | str | datetime | timedelta | None = None,
    start: float | str | datetime | timedelta | None = None,
    columns: Mapping[str, str | int] | None = None,
    sheet: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
    date_order: Literal["dmy", "mdy"] | None = None,
    origin: Origin | None = None,
    kind: str | Iterable[str] = (),
    component: str | Iterable[str] = (),
    version: str | Iterable[str] = (),
    cause: str | Iterable[str] = (),
    where: str | Iterable[str] = (),
    fleet_size: int | None = None,
    progress: Callable[[str], None] = lambda _: None,
) -> FailureData:
    """Read one table, event log or data frame, or any number of vsmgw's failure logs and sites.

    A data frame may be one of pandas or polars, or a dict of columns. Each argument means what the
    option of `vsmgw fit` with its name means. `columns` maps "times", "gaps", "counts",
    "cumulative", "repairs", "exposure" or "hosts" to a column's name, or its number from 1.
    The result's `notes` say how the input was read. Bad input raises `InputError`.
    """
    unit = check_unit(unit) if unit else None
    start = _as_option(start, "start")
    end = _as_option(end, "end")
    selection = Selection(origin, _names(kind), _names(component), _names(version), _names(cause))
    options = TableOptions(
        unit=unit,
        start=start,
        end=end,
        columns=columns or {},
        sheet=sheet,
        decimal=decimal,
        date_order=date_order,
        where=tuple(sorted(_names(where))),
        versions=tuple(sorted(selection.versions)),
        fleet_size=fleet_size,
    )
    if is_frame(paths):
        _refuse_log_filters("a data frame", selection)
        return replace(read_frame(paths, options, progress), source="data frame")

    files = _distinct_files(paths)
    if not files:
        raise InputError("give a file to read")
    source = ", ".join(path.name or path.resolve().name for path in files[:3])
    if len(files) > 3:
        source += ", …"
    logs: Iterable[LogPart] = _logs(files, progress)
    if len(files) == 1 and not _is_site(files[0]):
        [file] = files
        content = _read(file, progress)
        if not _is_log(file, content):
            _refuse_log_filters(str(file), selection)
            try:
                return replace(read_file(content, options, progress), source=source)
            except InputError as error:
                raise InputError(f"{file}: {error}") from None
        logs = [LogPart(str(file), content)]

    if columns or sheet or decimal or date_order or start is not None or isinstance(end, datetime):
        raise InputError("options for columns, sheets, dates and the start apply only to tables")
    if options.where or fleet_size:
        raise InputError("--where and --fleet-size apply only to tables")
    return replace(read_logs(logs, unit or "s", end, selection), source=source)


def _as_option(bound: Any, name: str) -> float | str | datetime | None:
    """Other kinds of length and date, as the command line would give them."""
    if isinstance(bound, timedelta | np.timedelta64):
        return f"{seconds_in(bound, name):.6f}s"
    if isinstance(bound, date | np.datetime64) and not isinstance(bound, datetime):
        return str(bound)
    if bound is None or isinstance(bound, str | datetime):
        return bound
    try:
        return float(bound)
    except (TypeError, ValueError):
        raise InputError(f"the {name} must be a number, a length of time or a date") from None


def _refuse_log_filters(name: str, selection: Selection) -> None:
    if replace(selection, versions=frozenset()) != Selection():
        raise InputError(
            f"{name} is a table, and these filters apply only to failure logs: give --where"
        )


def _distinct_files(paths: object) -> list[Path]:
    given: list[Any] = [paths]
    if isinstance(paths, Iterable) and not isinstance(paths, str):
        given = list(paths)
    if not all(isinstance(path, str | os.PathLike) for path in given):
        raise InputError("give paths, a data frame or a dict of columns")
    files = {}
    for path in map(Path, given):
        is_campaign_output = path.is_dir() and not _is_site(path)
        file = path / "failures.jsonl" if is_campaign_output else path
        files[file.resolve()] = file
    return list(files.values())


def _is_site(path: Path) -> bool:
    return path.is_dir() and (path / CONFIG_NAME).is_file()


def _logs(paths: list[Path], progress: Callable[[str], None]) -> Iterator[LogPart]:
    """Each is read only when its turn comes, since each may be large."""
    for path in paths:
        if _is_site(path):
            progress(f"Reading the failure log of {path}")
            site = Site(path)
            parts = read_whole_log(site, MAX_BYTES)
            if not parts:
                raise nothing_recorded(site)
            yield from parts
        else:
            content = _read(path, progress)
            if not _is_log(path, content):
                raise InputError(f"{path} is a table, and only failure logs can be combined")
            yield LogPart(str(path), content)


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
    """Whether it is vsmgw's own failure log. A damaged one is, and other programs' JSON is not."""
    # Without its NULs, UTF-16 reads as ASCII.
    opening = content[:_OPENING_BYTES].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    if not opening.startswith(b"{"):
        return path.suffix.lower() == ".jsonl"
    try:
        record, _ = json.JSONDecoder().raw_decode(opening.decode(errors="replace"))
    except (ValueError, RecursionError):
        return True
    # Some loggers write a `v` of 0 or 1 too. A later version of ours may have any other keys.
    is_newer = isinstance(record.get("v"), int) and record["v"] > failurelog.VERSION
    keys = set(record)
    return is_newer or keys >= {"type", "v"} or keys >= {"type", "site", "start"}
