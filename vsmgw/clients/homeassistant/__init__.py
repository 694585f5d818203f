"""Publishes a household's readings to its own Home Assistant."""
