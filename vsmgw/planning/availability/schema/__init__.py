"""A block diagram's file: its keys, and how they become a structure and its parts."""

from vsmgw.planning.availability.schema.reading import DiagramPlan, read_plan

__all__ = ["DiagramPlan", "read_plan"]
