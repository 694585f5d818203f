"""Every table must say in docs/reference/limits.md what bounds it, or why nothing does."""

import re
import sqlite3
from contextlib import closing

import pytest

from tests.storage.journals import new_database
from tests.support import ROOT
from vsmgw.storage.schema import SchemaState
from vsmgw.storage.sqlite import schema


def declared(heading):
    """The tables in the first column of the rows under this heading."""
    manual = (ROOT / "docs/reference/limits.md").read_text()
    _, section = manual.split(f"### {heading}\n")
    section, *_ = section.split("\n#")
    cells = re.findall(r"^\| (`.+?) \|.* \S[^|]* \|$", section, re.MULTILINE)
    return {name for cell in cells for name in re.findall(r"`(\w+)`", cell)}


def tables_in(layout):
    with closing(sqlite3.connect(":memory:")) as db:
        schema.apply(db, layout, SchemaState(0))
        return set(schema.tables_of(db))


@pytest.fixture
async def postgres_tables(postgres):
    database = new_database(postgres)
    await database.create_schema()
    rows = await database.rows(
        """SELECT relname FROM pg_class WHERE relkind IN ('r', 'p') AND NOT relispartition
        AND relnamespace = $1::text::regnamespace""",
        database.access.schema,
    )
    await database.close()
    return {name for (name,) in rows}


@pytest.mark.parametrize(
    ("heading", "layout"),
    [("A journal's tables", schema.JOURNAL), ("The concentrator's tables", schema.READINGS)],
    ids=["journal", "concentrator"],
)
def test_every_table_of_sqlite_declares_its_bound(heading, layout):
    assert tables_in(layout) - declared(heading) - declared("Tables of the store itself") == set()


async def test_every_table_of_postgresql_does_too_and_no_other_is_declared(postgres_tables):
    headings = ("A journal's tables", "The concentrator's tables", "Tables of the store itself")
    all_declared = set().union(*map(declared, headings))
    assert all_declared == postgres_tables | tables_in(schema.JOURNAL) | tables_in(schema.READINGS)
