"""Moves a stopped site from SQLite to PostgreSQL. It is the one place that knows both stores.

`tables` reads the SQLite files as PostgreSQL's rows, `copying` writes those and compares the two
stores, and `switch` then points the site at the database. The SQLite files are only read, and
vsmgw.toml changes last. So wherever a move is cut off, the site is whole, and the next move starts
afresh.
"""
