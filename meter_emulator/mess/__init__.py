"""Seeded meters that behave as badly as real ones, without I/O.

A household uses its true energy whatever its meter does. Between the two lie three layers:

1. A meter's *character* (character.py) lasts for a whole run: it has no clock, no serial number,
   a bad first reading, or it never sends.
2. A *change* (a swap or a reset) lasts too. It moves what the meter's registers truly show.
3. An *episode* spoils the reports of some minutes or hours: their time, their values, or both.

Changes and episodes are *incidents* (incidents.py). `MessyMeter` deals them from a shuffled deck,
one after another, so that every kind comes up. It also tells a checker what was true.
"""

from meter_emulator.mess.character import Character, character_at
from meter_emulator.mess.meter import MessyMeter

__all__ = ["Character", "MessyMeter", "character_at"]
