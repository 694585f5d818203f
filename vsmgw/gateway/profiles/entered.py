"""The tenant changes and swaps that an operator has entered, and that the host has yet to act on.

Commands write them to the registry, whether the host runs or not. The host's leader logs each and
revises the results that it touches. A document says that this is done. It is stored with the log's
lines, so those are written exactly once.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from vsmgw.metering import tenancies
from vsmgw.metering.continuity import CONTEXT_US
from vsmgw.metering.logbook import Note
from vsmgw.metering.reading import Value
from vsmgw.metering.swaps import Swap
from vsmgw.metering.tenancies import Tenancy
from vsmgw.metering.times import format_time
from vsmgw.service.lifecycle import SiteView
from vsmgw.site.registry import Registry
from vsmgw.storage.records import Change, Records


class Entered(NamedTuple):
    """One tenant change, swap or backfill."""

    gateway: str
    key: str
    # No result that ends before this time is affected.
    from_us: int
    notes: list[Note]
    document: bytes = b""

    def finish(self, change: Change) -> None:
        change.documents["entered", self.gateway, self.key] = self.document
        change.notes += self.notes


class EnteredChanges:
    """Finds what the registry has, and the records have not."""

    def __init__(self, view: SiteView, records: Records) -> None:
        self._view = view
        self._records = records
        self._done_with: Registry | None = None
        self._added: dict[str, Entered] = {}

    def add(self, entered: Entered) -> None:
        """One that the registry alone does not show. See backfill.py."""
        earlier = self._added.get(entered.key)
        if earlier is not None:
            entered = entered._replace(from_us=min(entered.from_us, earlier.from_us))
        self._added[entered.key] = entered

    async def pending(self) -> list[Entered]:
        """It costs nothing while the registry stays the same."""
        for key, entered in list(self._added.items()):
            stored = await self._records.document("entered", entered.gateway, key)
            if stored == self._added[key].document:
                del self._added[key]
        return [*await self._pending_in_registry(), *self._added.values()]

    async def _pending_in_registry(self) -> list[Entered]:
        """In the order of time."""
        registry = self._view.registry
        if registry is self._done_with:
            return []
        entered = list(_all_of(registry, self._view.service))
        done = await self._records.documents("entered") if entered else {}
        pending = [each for each in entered if (each.gateway, each.key) not in done]
        if not pending:
            self._done_with = registry
        return sorted(pending, key=lambda each: each.from_us)


def _all_of(registry: Registry, host: str) -> Iterator[Entered]:
    for name, gateway in registry.gateways.items():
        if gateway.tenant_changes_us and gateway.host == host:
            yield from (_tenant_change(name, each) for each in gateway.tenancies()[1:])
    for name, meter in registry.meters.items():
        if meter.swaps and registry.host_of(name) == host:
            yield from (_swap(meter.gateway, name, swap) for swap in meter.swaps)


def tenant_change_key(tenancy: Tenancy) -> str:
    """Of the document which says that the change has been acted on."""
    return f"tenant {tenancy.number}"


def _tenant_change(gateway: str, tenancy: Tenancy) -> Entered:
    detail = f"tenant {tenancy.number} from {format_time(tenancy.from_us)}"
    notes = [
        Note(gateway, "calibration", "tenant changed", detail),
        Note(gateway, "system", "tenant changed", detail),
    ]
    return Entered(
        gateway, tenant_change_key(tenancy), tenancies.cut_us(tenancy.from_us) - 1, notes
    )


def _swap(gateway: str, meter: str, swap: Swap) -> Entered:
    head = f"{meter} at {format_time(swap.at_us)}"
    event = "swap corrected" if swap.corrections else "meter replaced"
    old = _device(swap.old_serial, "closed", swap.closing)
    new = _device(swap.new_serial, "opened", swap.opening)
    notes = [
        Note(gateway, "calibration", event, f"{head}: {old}; {new}"),
        Note(gateway, "system", event, head),
        Note(gateway, "consumer", event, head),
    ]
    # Corrected values are another entry, and get a line of their own.
    key = f"swap {meter} {swap.at_us} {swap.corrections}"
    return Entered(gateway, key, swap.at_us - CONTEXT_US, notes)


def _device(serial: str | None, verb: str, values: Mapping[str, Value]) -> str:
    counters = [f"{code}={item.value:f}{item.unit or ''}" for code, item in values.items()]
    return " ".join(filter(None, [serial, verb, "with", *counters]))
