"""Keeps the texts of results short in a store, and gives back the very bytes that were signed.

Theory of operation

A TAF7 result has a row for each missing quarter-hour, and a revision repeats nearly all of the one
before it. So a stored text has one *stand-in* in the place of a run of rows:

    {"time":"2026-01-14T00:15:00Z","status":"missing","values":{},"quarter_hours":96}
    {"time":"2026-01-14T00:15:00Z","status":"in_next_revision","values":{},"same_as":[4,90]}

The first stands for 96 missing quarter-hours from that time on. The second is only in a revision
that has been replaced, and stands for 90 rows of the next revision, from its row 4 on. A run of
gaps has a stand-in of that kind too. A packed text ends with the key "packed" and the version.

This is no general compression, because release 0.1.0 may come back and print the stored text as it
is. It then prints a result of the usual shape, and the latest revision has every value. Also, the
head of a result stays readable for whoever deletes by gateway and time.

A text is packed only if that saves much, and if unpacking gives it back. A revision rests on the
next one, so delete a period's revisions together, or the oldest first.

texts.py has the two directions for one text, revisions.py follows a period's revisions, and
pages.py is what a store calls.
"""

from vsmgw.storage.packing.pages import needed_for, packed_results, replaced_by, unpack_page
from vsmgw.storage.packing.revisions import Rewrite, Savings, repacked
from vsmgw.storage.packing.texts import is_packed, pack, unpack

__all__ = [
    "Rewrite",
    "Savings",
    "is_packed",
    "needed_for",
    "pack",
    "packed_results",
    "repacked",
    "replaced_by",
    "unpack",
    "unpack_page",
]
