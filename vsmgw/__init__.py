"""A virtualized smart meter gateway. docs/reference.md names the public surface."""

__version__ = "0.2.0"
