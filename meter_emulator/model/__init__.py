"""Seeded households, without I/O.

A counter must be known at any time without simulating the years before it. So `budget` gives the
counters at the start of each day in closed form, and `day` fills a day with loads and sunshine
that use up exactly the difference. `usage` does the same for gas, water and heat.
"""

from meter_emulator.model.devices import Devices
from meter_emulator.model.household import FIRST_US, Household
from meter_emulator.model.media import MEDIA, Display

__all__ = ["FIRST_US", "MEDIA", "Devices", "Display", "Household"]
