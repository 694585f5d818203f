"""Measurements of single parts. Run one with `python -m loadtests.studies.NAME`."""
