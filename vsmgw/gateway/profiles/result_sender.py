"""Sends stored results to their recipients, at least once."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

from vsmgw.backoff import Backoff
from vsmgw.gateway.forwarding.signer import Signer
from vsmgw.gateway.forwarding.uplink import Uplink
from vsmgw.gateway.journal_identity import JournalIdentity
from vsmgw.gateway.metrics import Stats
from vsmgw.metering.logbook import Note
from vsmgw.protocol import wire
from vsmgw.service import logs
from vsmgw.service.client import UplinkError
from vsmgw.service.clock import Clock
from vsmgw.service.lifecycle import SiteView
from vsmgw.site import CONCENTRATOR
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.records import Change, Receipt, Records, Result

_PARCEL_RESULTS = 50
_PARCEL_BYTES = 1 << 20
# Quoted inside a parcel, a result grows by a quarter, and must still fit a request.
_MAX_RESULT_BYTES = wire.MAX_REQUEST_BYTES // 2
_FIRST_RETRY_S = 0.2
_LONGEST_RETRY_S = 30.0
# Asking for its position this often finds a concentrator that was restored from a backup.
_CHECK_S = 5


class Destination(NamedTuple):
    """Results under a pseudonym take another route, so they never share a parcel with others."""

    recipient: str
    pseudonym: bool


_CONCENTRATOR = Destination(CONCENTRATOR, pseudonym=False)


class ResultSender:
    """Serves each destination in a task of its own, so that a dead one delays no other.

    A result's text is deleted once it is sent. `remake_text` makes it again for a concentrator
    that has lost it.
    """

    def __init__(
        self,
        view: SiteView,
        records: Records,
        identity: JournalIdentity,
        remake_text: Callable[[Result], Awaitable[str | None]],
        uplink: Uplink,
        signer: Signer,
        stats: Stats,
        clock: Clock,
    ) -> None:
        self.problems: dict[Destination, str] = {}
        self._view = view
        self._records = records
        self._identity = identity
        self._remake_text = remake_text
        self._uplink = uplink
        self._signer = signer
        self._stats = stats
        self._clock = clock
        # The id of the last result that the concentrator has confirmed.
        self._confirmed_id: int | None = None
        self._has_work: dict[Destination, asyncio.Event] = {}
        self._unserved: asyncio.Queue[Destination] = asyncio.Queue()

    async def run(self) -> None:
        self._wake(_CONCENTRATOR)
        async with asyncio.TaskGroup() as group:
            while True:
                destination = await self._unserved.get()
                name = f"results to {destination.recipient}"
                group.create_task(self._serve(destination), name=name)

    def announce(self, results: Sequence[Result]) -> None:
        for result in results:
            self._wake(Destination(result.recipient, result.pseudonym))

    async def look_for_unsent(self) -> None:
        for recipient, pseudonym in await self._records.unsent_counts():
            self._wake(Destination(recipient, pseudonym))

    def _wake(self, destination: Destination) -> None:
        if destination not in self._has_work:
            self._has_work[destination] = asyncio.Event()
            self._unserved.put_nowait(destination)
        self._has_work[destination].set()

    async def _serve(self, destination: Destination) -> None:
        has_work = self._has_work[destination]
        backoff = Backoff(_FIRST_RETRY_S, _LONGEST_RETRY_S)
        while True:
            has_something_to_lose = destination == _CONCENTRATOR and self._confirmed_id
            await self._clock.wait(has_work, _CHECK_S if has_something_to_lose else None)
            has_work.clear()
            if await self._send_all(destination):
                self.problems.pop(destination, None)
                backoff.reset()
            else:
                await self._clock.sleep(backoff.next_delay_s())
                has_work.set()

    async def _send_all(self, destination: Destination) -> bool:
        """Returns whether nothing is left. Otherwise the problem has been noted."""
        page: list[Result] = []
        unsendable: list[Result] = []
        after_id = 0
        try:
            if destination == _CONCENTRATOR:
                await self._send_to_concentrator([], upto_id=0)
            while page := await self._records.unsent(*destination, after_id, _PARCEL_RESULTS):
                after_id = await self._send_parcel(destination, page, unsendable)
        except (UplinkError, UnavailableError) as error:
            await self._note_problem(destination, str(error), page)
            return False
        if unsendable:
            cause = f"a result of {unsendable[0].gateway} has no key, or is too large"
            await self._note_problem(destination, cause, unsendable)
        return not unsendable

    async def _note_problem(
        self, destination: Destination, cause: str, results: Sequence[Result]
    ) -> None:
        """Only the start of an outage goes to the logs."""
        if destination not in self.problems:
            logs.warning("cannot deliver", recipient=destination.recipient, detail=cause)
            detail = f"{destination.recipient}: {cause}"
            gateways = {result.gateway for result in results}
            notes = [Note(gateway, "system", "cannot deliver", detail) for gateway in gateways]
            with suppress(UnavailableError):
                await self._records.apply(Change(notes=notes))
        self.problems[destination] = cause

    async def _send_parcel(
        self, destination: Destination, page: Sequence[Result], unsendable: list[Result]
    ) -> int:
        """Sends as much of the page as fits. Returns the id after which to go on.

        A result that cannot be sent holds up no other. The first such is added to `unsendable`.
        """
        party = self._view.registry.parties.get(destination.recipient)
        is_revoked = party is not None and party.cert.revoked
        envelopes = []
        size_bytes = 0
        last_id = 0
        change = Change()
        for result in page:
            assert result.id is not None
            last_id = result.id
            text = result.text or await self._remake_text(result)
            if text is None or is_revoked:
                # It will never be sent, so it counts as done.
                change.sent.append(result.id)
            elif envelope := self._envelope(result, text):
                envelopes.append(envelope)
                change.sent.append(result.id)
                change.receipts.append(_untimed_receipt(result))
                size_bytes += len(text)
                if size_bytes > _PARCEL_BYTES:
                    break
            elif not unsendable:
                unsendable.append(result)

        if destination == _CONCENTRATOR:
            if not await self._send_to_concentrator(envelopes, max(change.sent, default=0)):
                return 0
        elif envelopes:
            parcel = wire.Parcel(envelopes)
            await self._uplink.deliver(
                destination.recipient, parcel, pseudonym=destination.pseudonym
            )
        now_us = self._clock.now_us()
        for receipt in change.receipts:
            receipt.first_us = now_us
            receipt.last_us = now_us
        await self._records.apply(change)
        self._stats.results.value += len(envelopes)
        return last_id

    def _envelope(self, result: Result, text: str) -> wire.Envelope | None:
        if len(text) > _MAX_RESULT_BYTES:
            return None
        if result.pseudonym:
            return wire.Envelope(text)
        return self._signer.envelope(
            result.gateway, text, certified=result.recipient != CONCENTRATOR
        )

    async def _send_to_concentrator(self, envelopes: list[wire.Envelope], upto_id: int) -> bool:
        """Returns False if it has lost earlier results, which then count as unsent again."""
        after_id = self._confirmed_id
        if after_id is None:
            after_id = await self._records.last_sent(CONCENTRATOR)
        name = wire.results_journal(self._identity.name)
        covered = wire.JournalRange(name, after_id, max(after_id, upto_id), first=False)
        position = after_id
        if envelopes or covered.upto:
            response = await self._uplink.results(wire.Results(envelopes, covered))
            position = min(response.position or 0, covered.upto)
        if position < after_id:
            await self._records.send_again(CONCENTRATOR, position)
        self._confirmed_id = position
        return position >= after_id


def _untimed_receipt(result: Result) -> Receipt:
    name, _, _ = result.profile.partition("@")
    what = f"profile {name}, under a pseudonym" if result.pseudonym else f"profile {name}"
    return Receipt(result.gateway, result.recipient, what, first_us=0, last_us=0, count=1)
