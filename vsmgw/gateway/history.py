"""Reads a gateway's past readings from the journal."""

from collections.abc import AsyncIterator

from vsmgw.storage.journal import Entry, Journal

_PAGE_READINGS = 2000


async def history_pages(
    journal: Journal, gateway: str, from_us: int, to_us: int
) -> AsyncIterator[list[Entry]]:
    """The readings from one time until before another, in the order of (time, meter)."""
    after = (from_us, "")
    while page := await journal.history(gateway, after, to_us, _PAGE_READINGS):
        yield page
        if len(page) < _PAGE_READINGS:
            return
        _, meter, time_us, _ = page[-1]
        after = (time_us, meter)
