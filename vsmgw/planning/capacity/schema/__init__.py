"""A capacity plan's file: its keys, and the demands that it gives or takes from a benchmark."""

from vsmgw.planning.capacity.schema.reading import read_plan
from vsmgw.planning.capacity.schema.tables import CapacityPlan

__all__ = ["CapacityPlan", "read_plan"]
