"""Holds today's code to what each release promised and stored.

The tests run the releases themselves. Each has a folder in releases/:

    source.tar.xz   its code, so that the tests need no git history
    structs.toml    which of its structs are stored or sent
    surface.toml    its commands, routes, metrics, keys, columns and other names
    samples/        a failure log and a benchmark's results, as it wrote them

These run against each release:

    test_surface.py          no name of surface.toml has gone
    test_stored_data.py      what a release stored opens, on SQLite and PostgreSQL
    test_schema_steps.py     it still runs after an additive step, and refuses a breaking one
    test_files.py            its failure logs, results, plans and scenarios mean the same
    test_starting.py         each version starts the other's services
    test_rolling_update.py   each version's host talks to the other's concentrator
    test_upgrade.py          a running site is upgraded under load, and rolled back

Each check also has a slow test that plants breaks in a copy of 0.1.0, and must find them.

A release makes its site anew in every run, so no key is kept here and no certificate expires. It
runs with today's libraries: if vsmgw drops one that a release needs, move it to the `dev` extra.

To add a release, copy the last one's structs.toml into a new folder, bring it up to date, and run

    python -m tests.compat.hold VERSION COMMIT

Every test here then runs against that release too.

If a test fails, mend the code and leave releases/ alone. A renamed field keeps its key with
`msgspec.field(name=…)`, and a renamed option keeps its old spelling beside the new one.
"""
