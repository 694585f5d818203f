"""The planner: the availability, service and capacity of a design that is not yet built."""
