"""Runs a scenario of load and faults against a throwaway site, and reports on it."""
