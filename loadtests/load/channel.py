"""Messages between a pool and one of its workers, over a pair of sockets that only they have."""

import asyncio
import pickle
from typing import Any

_SIZE_BYTES = 4


def write_message(writer: asyncio.StreamWriter, message: object) -> None:
    data = pickle.dumps(message)
    writer.write(len(data).to_bytes(_SIZE_BYTES) + data)


async def read_message(reader: asyncio.StreamReader) -> Any:
    """None once the other process is gone."""
    try:
        size = int.from_bytes(await reader.readexactly(_SIZE_BYTES))
        return pickle.loads(await reader.readexactly(size))
    except (asyncio.IncompleteReadError, ConnectionError):
        return None
