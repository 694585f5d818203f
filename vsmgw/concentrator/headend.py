"""Forwards what has been stored to a head end, in compressed batches, at least once.

What a batch holds is on disk before it is sent, so a repeated batch has the same bytes and key,
also from another replica. A load test's readings are passed over.
"""

import asyncio
import gzip
from collections.abc import Sequence
from hashlib import sha256

import msgspec

from vsmgw.backoff import Backoff
from vsmgw.metering import body
from vsmgw.metering.load_tests import is_load_test
from vsmgw.metering.times import now_us
from vsmgw.pki.tls import client_context, trust
from vsmgw.service import client, lifecycle, logs
from vsmgw.service.lifecycle import SiteView
from vsmgw.service.metrics import Counter
from vsmgw.site import CONCENTRATOR
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.journal import Entry
from vsmgw.storage.reading_store import Outbox

BATCH_READINGS = 10_000
CA_NAME = "headend-ca.crt"
_FIRST_RETRY_S = 0.5
_LONGEST_RETRY_S = 60.0
_RENEW_S = 1.0


def _packed(entries: Sequence[Entry]) -> tuple[bytes, dict[str, str]]:
    lines = b"".join(msgspec.json.encode(body.export(*entry)) + b"\n" for entry in entries)
    headers = {
        "Content-Type": "application/x-ndjson",
        "Content-Encoding": "gzip",
        "Idempotency-Key": f'"{sha256(lines).hexdigest()}"',
    }
    return gzip.compress(lines, 6, mtime=0), headers


class HeadEnd:
    """Sends all that is new in one round, every `every_s`. `problem` says why it cannot."""

    def __init__(self, view: SiteView, outbox: Outbox, forwarded: Counter) -> None:
        self.problem: str | None = None
        self._view = view
        self._outbox = outbox
        self._forwarded = forwarded
        # When the last finished round began, as last read.
        self._round_us = 0

    async def run(self) -> None:
        site = self._view.site
        settings = site.config.headend
        if settings.url is None:
            return
        context = self._view.renewing(client_context(site.ca_cert, site.identity(CONCENTRATOR)))
        head_end_ca = site.public / CA_NAME
        if head_end_ca.exists():
            trust(context, head_end_ca)
        backoff = Backoff(_FIRST_RETRY_S, min(_LONGEST_RETRY_S, settings.every_s))
        async with client.connect(context) as session:
            while True:
                try:
                    await self._step(session, settings.url, settings.every_s)
                    backoff.reset()
                except (client.UplinkError, UnavailableError) as error:
                    if self.problem is None:
                        logs.warning("cannot reach the head end", detail=str(error))
                    self.problem = str(error)
                    await asyncio.sleep(backoff.next_delay_s())

    async def _step(self, session: client.Client, url: str, every_s: float) -> None:
        """A round if one is due and no other replica is at it, or else a wait."""
        # Restarts neither put a round off nor bring it forward.
        round_us = await self._outbox.last_round_us()
        # A problem stands until some replica has got through, whichever has the lease meanwhile.
        if round_us != self._round_us:
            self._round_us = round_us
            self.problem = None
        age_s = (now_us() - round_us) / 1e6
        if 0 <= age_s < every_s:
            self.problem = None
            await asyncio.sleep(every_s - age_s)
        elif not await self._outbox.lead():
            await asyncio.sleep(_RENEW_S)
        else:
            await self._round_while_leading(session, url)

    async def _round_while_leading(self, session: client.Client, url: str) -> None:
        """Renews the lease during the round, and breaks the round off if the lease is lost."""
        work = asyncio.create_task(self._round(session, url), name="head end's round")
        try:
            while True:
                await asyncio.wait([work], timeout=_RENEW_S)
                if work.done():
                    return work.result()
                if not await self._outbox.lead():
                    return None
        finally:
            await lifecycle.cancel([work])

    async def _round(self, session: client.Client, url: str) -> None:
        outbox = self._outbox
        began_us = now_us()
        upto = await outbox.newest()
        while batch := await outbox.begin(upto, BATCH_READINGS):
            entries = [entry for entry in batch.entries if not is_load_test(entry[0])]
            if entries:
                packed, headers = await asyncio.to_thread(_packed, entries)
                await session.post(url, None, packed, headers, ours=False)
            await outbox.confirm(batch)
            self._forwarded.value += len(entries)
            self.problem = None
        await outbox.end_round(began_us)
