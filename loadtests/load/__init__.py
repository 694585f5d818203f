"""Seeded load, and the check that all of it arrived."""
