"""Keeps the store's table of hours up to date, by which `verify` finds a range of time."""

import asyncio
from contextlib import suppress

from vsmgw.storage.errors import DamagedError, UnavailableError
from vsmgw.storage.reading_store import ReadingStore

_EVERY_S = 30
# Between two steps, so that catching up with a large archive leaves the intake its room.
_PAUSE_S = 0.1


async def keep_noted(store: ReadingStore) -> None:
    """Runs until it is cancelled. The intake meets the same trouble, and raises the alarm."""
    while True:
        await asyncio.sleep(_EVERY_S)
        with suppress(UnavailableError, DamagedError):
            while await store.note_hours():
                await asyncio.sleep(_PAUSE_S)
