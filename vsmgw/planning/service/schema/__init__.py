"""A service's file: its keys, and how they become a model."""

from vsmgw.planning.service.schema.reading import ServicePlan, read_plan

__all__ = ["ServicePlan", "read_plan"]
