"""Readings, OBIS codes and units: plain data and rules, without I/O."""
