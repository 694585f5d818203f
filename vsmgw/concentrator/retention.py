"""Deletes old readings, by a time that does not rest on one clock.

The time is the earliest of three:

- the machine's clock;
- the time that most meters have given their latest readings;
- the time of the round before, plus twice the monotonic time since.

So a clock that leaps ahead, together with all readers that share it, costs no more data than the
time for which it stays wrong. And a site that was off for a month catches up in a month.
"""

import asyncio
import threading
from functools import partial

from vsmgw.errors import VsmgwError
from vsmgw.metering.periods import DAY_US, SECOND_US
from vsmgw.service import logs
from vsmgw.service.clock import SYSTEM_CLOCK, Clock
from vsmgw.service.lifecycle import SiteView
from vsmgw.service.metrics import Counter
from vsmgw.site.backend import open_backend
from vsmgw.site.erasure_keys import concentrator_signer, verified
from vsmgw.storage.erasure import records
from vsmgw.storage.erasure.records import WHOLE_SITE, Record
from vsmgw.storage.erasure.retention import Policy, Retainer
from vsmgw.storage.erasure.tables import Sql

_FIRST_ROUND_S = 30
_ROUND_EVERY_S = 600
_RETRY_S = 30
_CATCH_UP_RATE = 2


class Retention:
    """Runs the rounds of retention in a thread. `problem` says why the last one failed."""

    def __init__(self, view: SiteView, expired: Counter, clock: Clock = SYSTEM_CLOCK) -> None:
        self.problem: str | None = None
        self._view = view
        self._expired = expired
        self._clock = clock
        self._stopping = threading.Event()
        # The believed time when this process first looked, and the monotonic time at that moment.
        self._anchor_us: int | None = None
        self._anchored_at = clock.monotonic()

    async def run(self) -> None:
        if self._view.site.config.concentrator.retention_days is None:
            return
        await self._clock.sleep(_FIRST_ROUND_S)
        try:
            while True:
                try:
                    await asyncio.to_thread(self.round)
                    self.problem = None
                except (VsmgwError, OSError, ValueError) as error:
                    logs.warning("cannot delete old readings", detail=str(error))
                    self.problem = str(error)
                await self._clock.sleep(_RETRY_S if self.problem else _ROUND_EVERY_S)
        finally:
            self._stopping.set()

    def round(self) -> None:
        """Deletes all that is old enough. It blocks."""
        site = self._view.site
        days = site.config.concentrator.retention_days
        assert days is not None
        with open_backend(site).archive_tables(writable=True) as archive:
            retainer = Retainer(archive)
            now_us = self._believed_us(retainer)
            if now_us is None:
                return
            retainer.believe(now_us)
            if lag_days := (self._clock.now_us() - now_us) // DAY_US:
                logs.warning("retention goes by an earlier time", days_behind=lag_days)
            policy = Policy(
                horizon_us=now_us - round(days * DAY_US),
                now_us=self._clock.now_us(),
                has_head_end=site.config.headend.url is not None,
                is_key_of=lambda gateway, point: self._view.registry.is_key_of(gateway, point),
                record=partial(self._record, archive.sql),
                signer=concentrator_signer(site),
            )
            while not self._stopping.is_set():
                deleted = retainer.step(policy)
                if deleted is None:
                    break
                self._expired.value += deleted

    def _believed_us(self, retainer: Retainer) -> int | None:
        """None while no meter has given a time."""
        meters_us = retainer.meters_time_us()
        if meters_us is None:
            return None
        witnessed_us = min(self._clock.now_us(), meters_us)
        if self._anchor_us is None:
            self._anchor_us = retainer.believed_us() or witnessed_us
        passed_us = round((self._clock.monotonic() - self._anchored_at) * SECOND_US)
        return min(witnessed_us, self._anchor_us + _CATCH_UP_RATE * passed_us)

    def _record(self, sql: Sql) -> Record:
        """A forged one is not continued. It stays, for `vsmgw verify` to report."""
        registry = self._view.registry
        for signed in records.load(sql, WHOLE_SITE):
            if record := verified(self._view.site, registry, signed):
                return record
        return Record(
            version=records.VERSION,
            site=registry.site,
            kind="retention",
            gateway=WHOLE_SITE,
            before_us=0,
            made_us=0,
        )
