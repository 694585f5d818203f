"""How the layout of a store changes from release to release, in SQLite and PostgreSQL alike.

A schema is a base script and a list of steps. A store records two things: its format version, and
the names of the steps that it has had, in the table `schema_steps`. A release refuses a format
version above its own, and ignores steps that it does not know. There are two kinds of step.

An additive step leaves the previous release able to run on the store, beside this one or after a
rollback. It is applied on connecting, and leaves the format version alone. It may:

- add a table, a function, a type, or an index that is not unique;
- add a column that may be null or has a default, to a table that an earlier step added.

It may not add a column to a table of the base script, since release 0.1.0 reads and writes those
by position. Put such a column in a new table with the same key. And since the previous release
does not write what a step adds, the code must cope with rows that lack it.

Any other step is breaking, and raises the format version by one. Only `vsmgw store upgrade`
applies it, to a stopped site and after a backup. Until then, this release refuses the store.

A store's pending steps are applied in one transaction, so a process that is killed leaves none
half done. To add a step, append it to the schema in `sqlite/schema.py` and `postgres/schema.py`.
Never change or remove a step that has been released. A new table with a gateway's data must also
go with its gateway: see each store's `transfer.py`, and `vsmgw.maintenance.move_to_postgres`.
Every table must say what bounds it, in docs/reference/limits.md.
"""

from collections.abc import Set
from typing import NamedTuple

from vsmgw.errors import InputError, check_version

STEPS_TABLE = "schema_steps"


class Step(NamedTuple):
    """One change of a schema. Its name is stored, and shown to users: `erasures`, say."""

    name: str
    sql: str
    breaking: bool = False


class SchemaState(NamedTuple):
    """What a store says of its own layout."""

    # 0 if it is still empty.
    version: int
    steps: Set[str] = frozenset()


class Schema(NamedTuple):
    """A store's layout in this release. `base` makes format version 1."""

    base: str
    steps: tuple[Step, ...] = ()

    @property
    def version(self) -> int:
        return 1 + len([step for step in self.steps if step.breaking])

    def pending(self, state: SchemaState) -> list[Step]:
        return [step for step in self.steps if step.name not in state.steps]

    def is_applied(self, state: SchemaState) -> bool:
        return state.version > 0 and not self.pending(state)

    def breaking_steps_due(self, store: object, state: SchemaState) -> list[str]:
        """The names of those that the store lacks. Refuses a store of a newer format."""
        check_version(store, state.version, self.version)
        if not state.version:
            return []
        return [step.name for step in self.pending(state) if step.breaking]

    def check_usable(self, store: object, state: SchemaState) -> None:
        """Refuses a store of a newer format, and one that needs a breaking step."""
        if self.breaking_steps_due(store, state):
            raise InputError(
                f"{store} has format version {state.version}, and this vsmgw needs {self.version}: "
                "stop the site and run `vsmgw store upgrade SITE`, or use the previous release"
            )

    def script(self, state: SchemaState) -> str:
        """The SQL that gives a store all that it lacks, but for the new format version."""
        parts = [] if state.version else [self.base]
        for step in self.pending(state):
            quoted_name = step.name.replace("'", "''")
            parts += [
                step.sql,
                f"CREATE TABLE IF NOT EXISTS {STEPS_TABLE} (name text PRIMARY KEY)",
                f"INSERT INTO {STEPS_TABLE} (name) VALUES ('{quoted_name}')",
            ]
        # On a line of its own, a semicolon cannot end up in a step's last comment.
        return "\n;\n".join(parts)
