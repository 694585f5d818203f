"""Emulated households and their meters."""
