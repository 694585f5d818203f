"""Gathers the cells of the columns that matter, in one pass over the rows."""

from collections import defaultdict
from collections.abc import Callable, Iterable

from vsmgw.analysis.tables.dates import without_midnight
from vsmgw.analysis.tables.filters import Condition, Filter, parse_condition
from vsmgw.analysis.tables.grid import Grid, Row, width_of
from vsmgw.analysis.tables.headings import Heading, find_heading, headings_of, join_dates_and_times
from vsmgw.analysis.tables.layout import DataRows, Layout, find_layout
from vsmgw.analysis.tables.numbers import decimal_mark
from vsmgw.analysis.tables.options import TableOptions
from vsmgw.analysis.tables.roles import assign_roles
from vsmgw.analysis.tables.state_words import looks_like_states
from vsmgw.analysis.tables.table import Column, Table, is_missing
from vsmgw.errors import InputError
from vsmgw.reliability.data import MAX_FAILURES

# The roles whose cells are names, so that `1.10` in them says nothing about the decimal mark.
_LABELS = ("hosts", "version", "incident", "unit names")
# The roles that need a value in every row.
_VALUES = ("times", "gaps", "number", "counts", "cumulative", "exposure", "usage")


def asked_names(options: TableOptions) -> frozenset[str]:
    """The columns that the caller named, which help to find the delimiter and the header."""
    names = [*options.columns.values(), *(parse_condition(text).column for text in options.where)]
    return frozenset(str(name).casefold() for name in names if not str(name).isdigit())


def collect(
    grid: Grid, options: TableOptions, progress: Callable[[str], None]
) -> tuple[Table, list[Filter], list[Heading]]:
    """The table, the filters on its rows, and all its headings."""
    layout = find_layout(grid, asked_names(options))
    headings = join_dates_and_times(headings_of(layout))
    roles = assign_roles(headings, options.columns)
    has_counts = "counts" in roles or "cumulative" in roles
    kinds = [] if has_counts else _kind_headings(grid, headings, roles)
    conditions = _conditions(headings, roles, options)
    has_states = kinds and not grid.kind_columns
    possible_hosts = _possible_hosts(headings, roles, conditions) if has_states else []
    needed = dict.fromkeys([*roles.values(), *kinds, *possible_hosts, *conditions])
    places = {place for heading in needed for place in heading.places}

    if grid.names is None:
        _check_bare_pair(grid, layout, roles, options)
        value_places = [roles[role].places[0] for role in _VALUES if role in roles]
        rows = DataRows(layout, value_places or [0], has_counts)
        numbers, cells = _gather(rows, places, _most_cells(grid, layout), layout.width, progress)
        grid.notes += rows.notes()
    else:
        numbers, cells = _gather(layout.rows(), places, None, layout.width, progress)

    chosen = {find_heading(headings, name, f"--{role}") for role, name in options.columns.items()}
    columns = {
        each: Column(each.name, each.meaning, each in chosen, numbers, _cells_of(each, cells))
        for each in needed
    }
    values = [columns[heading] for role, heading in roles.items() if role not in _LABELS]
    table = Table(
        {role: columns[heading] for role, heading in roles.items()},
        decimal_mark(values, grid.delimiter, options.decimal),
        [columns[heading] for heading in kinds],
        [columns[heading] for heading in possible_hosts],
        is_event_log=bool(grid.kind_columns),
        notes=grid.notes,
    )
    filters = [Filter.of(columns[heading], each) for heading, each in conditions.items()]
    return table, filters, headings


def _kind_headings(grid: Grid, headings: list[Heading], roles: dict[str, Heading]) -> list[Heading]:
    if grid.kind_columns:
        return [find_heading(headings, name, "--where") for name in grid.kind_columns]
    return [
        heading
        for heading in headings
        if heading not in roles.values()
        and (heading.meaning.role == "kind" or looks_like_states(heading.samples))
    ]


def _possible_hosts(
    headings: list[Heading], roles: dict[str, Heading], conditions: dict[Heading, list[Condition]]
) -> list[Heading]:
    return [
        heading
        for heading in headings
        if heading not in roles.values()
        and heading.meaning.role in (None, "hosts", "kind")
        and not (heading.meaning.unit or heading.holds_dates)
        and not any(each.takes_any for each in conditions.get(heading, []))
    ]


def _conditions(
    headings: list[Heading], roles: dict[str, Heading], options: TableOptions
) -> dict[Heading, list[Condition]]:
    conditions = defaultdict(list)
    for condition in map(parse_condition, options.where):
        conditions[find_heading(headings, condition.column, "--where")].append(condition)
    if options.versions and not ("version" in roles and roles.keys() & {"counts", "cumulative"}):
        raise InputError(
            "--version needs a column `version` beside counts, since single failures do not "
            "show how long a release ran"
        )
    for version in options.versions:
        conditions[roles["version"]].append(Condition("version", version))
    return conditions


def _check_bare_pair(
    grid: Grid, layout: Layout, roles: dict[str, Heading], options: TableOptions
) -> None:
    is_bare_pair = not layout.names and grid.delimiter == "," and layout.width == 2
    is_dated = any(heading.holds_dates for heading in roles.values())
    if is_bare_pair and len(roles) == 1 and not is_dated and options.decimal != "point":
        raise InputError(
            "without a header, a comma may part two columns or mark decimals: "
            "give --decimal comma for one column, or --decimal point for two"
        )


def _most_cells(grid: Grid, layout: Layout) -> int | None:
    """In a text file, cells beyond the header mean that a delimiter lies inside a number."""
    return max(layout.width, len(layout.names)) if grid.delimiter else None


def _gather(
    rows: Iterable[Row],
    places: set[int],
    most_cells: int | None,
    width: int,
    progress: Callable[[str], None],
) -> tuple[list[int], dict[int, list[str]]]:
    """The rows' numbers, and the cells at each of the places."""
    numbers: list[int] = []
    gathered: dict[int, list[str]] = {place: [] for place in places}
    targets = list(gathered.items())
    for number, cells in rows:
        if most_cells and len(cells) > most_cells and any(cells[width:]):
            raise InputError(f"row {number} has {width_of(cells)} cells, but {width} are expected")
        numbers.append(number)
        for place, target in targets:
            target.append(cells[place] if place < len(cells) else "")
        if len(numbers) % 100_000 == 0:
            progress(f"Read {len(numbers):,} rows")
        if len(numbers) > MAX_FAILURES:
            raise InputError(f"there are more rows than the limit of {MAX_FAILURES:,}")
    return numbers, gathered


def _cells_of(heading: Heading, cells: dict[int, list[str]]) -> list[str]:
    if len(heading.places) == 1:
        return cells[heading.places[0]]
    days, clocks = (cells[place] for place in heading.places)
    return [
        "" if is_missing(clock) else f"{without_midnight(day)} {clock}"
        for day, clock in zip(days, clocks, strict=True)
    ]
