"""The planner: the availability, service and capacity of a design that is not yet built.

Each of the three packages has the same four parts, and each part imports only those before it:

    model    the mathematics, which knows no file
    schema   the keys of the TOML file, and how they are read and checked
    solve    `solve(path, sources)`, which runs the models and returns a result
    report   `to_json(result)` and `to_sheet(result)`

All three take failure and repair times from `sources`, and carry their `uncertainty` through.
The caveats of a log or a fit (`measured`, `fit_file`) leave a `verdict` undecided.
"""
