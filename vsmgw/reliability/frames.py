"""The tables in an analysis's JSON, as flat columns for a DataFrame."""

from collections.abc import Callable, Iterator
from typing import Any

from vsmgw.errors import InputError
from vsmgw.reliability.json_values import Json


def _models(found: Json) -> list[Json]:
    rows = []
    for name, model in found["models"].items():
        row = {key: model[key] for key in ("loglik", "aic", "bic", "mse")}
        row["weight"] = found["predictions"]["weights"].get(name, 0.0)
        rows.append({"model": name, **row, **(model["params"] or {})})
    return rows


def _predictions(found: Json) -> list[Json]:
    return [{"when": when, **found["predictions"][when]} for when in ("now", "later")]


def _mcf(found: Json) -> list[Json]:
    mcf = found["mcf"] or {}
    return [dict(zip(mcf, row, strict=True)) for row in zip(*mcf.values(), strict=True)]


_TABLES: dict[str, Callable[[Json], list[Json]]] = {
    "models": _models,
    "predictions": _predictions,
    "versions": lambda found: found["versions"],
    "hosts": lambda found: found["hosts"],
    "kinds": lambda found: found["kinds"],
    "mcf": _mcf,
    "ageing": lambda found: found["ageing"]["bands"] if found["ageing"] else [],
    "test_time": lambda found: found["test_time"],
}


def columns(found: Json, table: str) -> dict[str, list[Any]]:
    if table not in _TABLES:
        raise InputError(f"there is no table {table!r}: choose from {', '.join(_TABLES)}")
    rows = [dict(_flat(row)) for row in _TABLES[table](found)]
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: [row.get(name) for row in rows] for name in names}


def _flat(row: Json) -> Iterator[tuple[str, Any]]:
    """An interval becomes two columns, as `rate_low` and `rate_high`."""
    for name, cell in row.items():
        if isinstance(cell, dict):
            yield from _flat({name: cell["value"], f"{name}_interval": cell["interval"]})
        elif name.endswith("_interval"):
            stem = name.removesuffix("_interval")
            yield from zip((f"{stem}_low", f"{stem}_high"), cell or (None, None), strict=True)
        else:
            yield name, cell
