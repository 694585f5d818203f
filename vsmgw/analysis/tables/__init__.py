"""Failure records as teams keep them. What could be read in two ways is an error.

A record passes through four steps:

1. `text`, `workbook`, `frames` or `event_logs` turn it into a `Grid`: rows of cells, all text.
2. `layout` finds the header and the rows of data. `names` and `roles` decide what each column is
   for, and `collecting` gathers those columns into a `Table`.
3. `filters` and `states` decide which rows are failures, and `pairing` finds their ends.
4. The table becomes `FailureData`: in `failures` if each row is one failure, in `counts` if it is
   an interval, and in `exposure` if it brings its own amount of use. They put cells on one
   `TimeAxis`, with the help of `numbers`, `dates` and `lengths`. `outages` cuts single failures to
   the time observed, and `releases` puts versions in order.

Each step adds to the notes what it used, what it left out, and what it assumed.
"""

from vsmgw.analysis.tables.frames import Frame, is_frame
from vsmgw.analysis.tables.options import TableOptions
from vsmgw.analysis.tables.reading import read_file, read_frame

__all__ = ["Frame", "TableOptions", "is_frame", "read_file", "read_frame"]
