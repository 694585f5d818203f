"""The rows of a data frame of pandas or polars, or of a dict of columns. Neither is imported."""

from collections.abc import Iterable, Mapping
from datetime import timedelta
from typing import Any, Protocol, TypeAlias, TypeGuard

import numpy as np

from vsmgw.analysis.tables.grid import Grid, cell_text, filled
from vsmgw.errors import InputError


class _DataFrame(Protocol):
    """Anything that lists its columns' names, and gives a column for a name."""

    @property
    def columns(self) -> Iterable[Any]: ...

    def __getitem__(self, name: Any, /) -> Any: ...


Frame: TypeAlias = _DataFrame | Mapping[Any, Any]


def is_frame(source: object) -> TypeGuard[Frame]:
    return isinstance(source, Mapping) or hasattr(source, "columns")


def frame_grid(frame: Frame) -> Grid:
    named = _index_columns(frame) + _columns(frame)
    if not named:
        raise InputError("the table has no columns")
    columns = [_cells(str(name), values) for name, values in named]
    if len(set(map(len, columns))) > 1:
        raise InputError("the columns must have the same length")
    rows = enumerate(map(list, zip(*columns, strict=True)), 1)
    return Grid(filled(rows), names=[str(name).strip() for name, _ in named])


def _columns(frame: Any) -> list[tuple[Any, Any]]:
    if hasattr(frame, "items"):
        return list(frame.items())
    # In Arrow, `columns` holds the columns themselves.
    names = getattr(frame, "column_names", frame.columns)
    return [(name, frame[name]) for name in names]


def _index_columns(frame: Any) -> list[tuple[Any, Any]]:
    """pandas keeps dates, and whatever was grouped by, in the index."""
    index: Any = getattr(frame, "index", None)
    found = []
    for level, name in enumerate(getattr(index, "names", ())):
        values = index.get_level_values(level)
        holds_times = values.dtype.kind in "mM"
        if (name is not None or holds_times) and name not in frame.columns:
            found.append(("time" if name is None else name, values))
    return found


def _cells(name: str, values: Any) -> list[str]:
    if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
        raise InputError(f"the column {name!r} must be a sequence of values")
    # numpy's `tolist` turns times in nanoseconds into bare numbers.
    if hasattr(values, "tolist") and not isinstance(values, np.ndarray):
        values = values.tolist()
    return [_text(value) for value in values]


def _text(value: object) -> str:
    if isinstance(value, np.timedelta64):
        if np.datetime_data(value.dtype)[0] in ("Y", "M") and not np.isnat(value):
            return str(value)  # Refused later, with its row, as it has no fixed length.
        value = value.astype("timedelta64[us]").item()
    if isinstance(value, timedelta):
        return f"{value.total_seconds():.6f} s"
    text = cell_text(value)
    return "" if text in ("nan", "NaT", "<NA>") else text
