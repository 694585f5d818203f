"""What each meter has counted in each period, from the concentrator's readings.

Theory of operation

Nothing is stored, so a late reading, an erasure, a restore or a mended registry shows in the next
report. One meter is worked out at a time, for a few months at most, which bounds the memory.

| Module       | Its step                                                                       |
|--------------|--------------------------------------------------------------------------------|
| `horizon`    | Decides how far beyond the range to read.                                      |
| `fetching`   | Reads pages of readings. Of a meter that sends often, only those that matter.  |
| `decoding`   | Turns a page into runs of one counter's values, without what must not be used. |
| `tracking`   | Finds a counter's restarts, and keeps the values next to each quarter-hour.    |
| `counters`   | Adds up registers, and joins the devices of a meter at its swaps.              |
| `validation` | Finds the breaks and the strays of a counter's line.                           |
| `curve`      | Gives a counter's count at any time, and so its use in any period.             |
| `registers`  | Divides a period's use among a profile's registers, and prices it.             |
| `meter_rows` | Makes the rows. `names`, `notes` and `remarks` give their words.               |

`report` goes through these steps for a `request`. `output` and `workbook` write its rows.

The rules for what is believed are the gateway's own, in `metering/baselines.py` and
`metering/continuity.py`. They cost microseconds for each value, so each step first tests a whole
column at once, and applies them only where the counter does more than rise calmly.
"""
