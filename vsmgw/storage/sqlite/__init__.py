"""The journal and the reading store in SQLite files, each with one writing process."""
