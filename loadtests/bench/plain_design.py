"""The obvious way to build a gateway: a broker, an aiomqtt subscriber, and SQLite in batches."""

import asyncio
import json
import sqlite3
import sys
from pathlib import Path
from typing import Any

import aiomqtt

from vsmgw.pki.tls import client_context

_BATCH_S = 0.05


async def main(port: int, ca: Path, cert: Path, key: Path, store: Path) -> None:
    db = sqlite3.connect(store, check_same_thread=False)
    db.executescript(
        """PRAGMA journal_mode=WAL; PRAGMA synchronous=FULL;
        CREATE TABLE IF NOT EXISTS readings (meter, time, payload, UNIQUE (meter, time))"""
    )
    rows: list[tuple[str, str, Any]] = []

    def commit(batch: list[tuple[str, str, Any]]) -> None:
        with db:
            db.executemany("INSERT OR IGNORE INTO readings VALUES (?, ?, ?)", batch)

    async def flush() -> None:
        while True:
            await asyncio.sleep(_BATCH_S)
            batch = rows.copy()
            rows.clear()
            await asyncio.to_thread(commit, batch)

    client = aiomqtt.Client(
        "localhost",
        port,
        identifier="store",
        clean_session=False,
        tls_context=client_context(ca, cert, key),
    )
    async with client, asyncio.TaskGroup() as group:
        group.create_task(flush())
        await client.subscribe("meters/#", qos=1)
        async for message in client.messages:
            _, meter, _ = message.topic.value.split("/")
            time = json.loads(message.payload)["time"]
            rows.append((meter, time, message.payload))


if __name__ == "__main__":
    asyncio.run(main(int(sys.argv[1]), *map(Path, sys.argv[2:])))
