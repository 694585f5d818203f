"""Reliability block diagrams: exact figures, cut sets, duplicates and simulation."""
