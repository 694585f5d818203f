"""A run of many meters in one event loop."""

import asyncio
import resource
import time
from collections.abc import Sequence

import msgspec

from meter_emulator.dialer import Dialer
from meter_emulator.directory import Directory, Entry
from meter_emulator.ledger import Counts, Ledger
from meter_emulator.meter import Meter, Revoked
from meter_emulator.model import Household
from meter_emulator.schedule import Schedule
from meter_emulator.sources import HouseholdSource, SourceOf
from meter_emulator.wallbox import Wallbox
from vsmgw.errors import InputError, VsmgwError

# A meter takes some 20 ms of processor to start, so even these need most of a minute.
MAX_METERS = 2000
# How long a run that is stopped waits for the acknowledgements that are on their way.
_DRAIN_S = 2.0
_SPARE_DESCRIPTORS = 64


class Summary(Counts, kw_only=True):
    """How a run ended. Its fields are the keys of `vsmgw emulate --json`."""

    unacknowledged: int
    meters: int
    elapsed_s: float
    interrupted: bool
    error: str | None


class Emulation:
    """Runs a site's meters and wallboxes. It checks its input when made, and connects in `run`."""

    def __init__(
        self,
        directory: Directory,
        entries: Sequence[Entry],
        source_of: SourceOf,
        schedule: Schedule,
        ledger: Ledger,
        *,
        give_up_s: float = 60,
        charge_kwh: float = 0,
    ) -> None:
        _make_room(len(entries))
        sources = map(source_of, entries)
        dialer = Dialer()
        self.meters = {
            entry.meter: Meter(entry, source, schedule, directory, dialer, ledger, give_up_s)
            for entry, source in zip(entries, sources, strict=True)
        }
        self._wallboxes = [
            Wallbox(meter, meter.source.display, ledger.notify, charge_kwh)
            for meter in self.meters.values()
            if meter.entry.wallbox
            and isinstance(meter.source, HouseholdSource)
            and isinstance(meter.source.display, Household)
        ]
        if charge_kwh and not self._wallboxes:
            raise InputError(
                "--charge needs an electricity meter with a device: see `vsmgw party add`"
            )
        self._ledger = ledger
        self._stopping = asyncio.Event()
        self._interrupted = False
        self._error: str | None = None

    def interrupt(self) -> None:
        self._interrupted = True
        self._stopping.set()

    async def run(self) -> Summary:
        began = time.monotonic()
        async with asyncio.TaskGroup() as group:
            tasks = [
                group.create_task(self._run_meter(meter), name=f"meter {name}")
                for name, meter in self.meters.items()
            ]
            stopper = group.create_task(self._stop_on_request(tasks), name="stopper")
            wallboxes = [group.create_task(each.run(), name="wallbox") for each in self._wallboxes]
            await asyncio.wait(tasks)
            for task in (stopper, *wallboxes):
                task.cancel()
        counts = self._ledger.counts
        return Summary(
            **msgspec.structs.asdict(counts),
            unacknowledged=counts.sent - counts.acknowledged,
            meters=len(self.meters),
            elapsed_s=round(time.monotonic() - began, 3),
            interrupted=self._interrupted,
            error=self._error,
        )

    async def _run_meter(self, meter: Meter) -> None:
        try:
            await meter.run()
        except Revoked as error:
            # Its neighbours have no reason to stop.
            self._ledger.notify(f"Meter {meter.entry.meter} stops: it has been revoked")
            self._error = self._error or str(error)
        except (VsmgwError, OSError) as error:
            if not self._stopping.is_set():
                self._error = str(error)
                self._stopping.set()

    async def _stop_on_request(self, tasks: Sequence[asyncio.Task[None]]) -> None:
        await self._stopping.wait()
        for meter in self.meters.values():
            meter.stop()
        await asyncio.sleep(_DRAIN_S)
        for task in tasks:
            task.cancel()


def _make_room(meters: int) -> None:
    if meters > MAX_METERS:
        raise InputError(
            f"{meters} meters are more than the {MAX_METERS} that one emulator runs: "
            "choose some with --meter"
        )
    # Under asyncio, paho opens no socket pair of its own: each meter has one descriptor.
    needed = meters + _SPARE_DESCRIPTORS
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if hard != resource.RLIM_INFINITY and needed > hard:
        raise InputError(f"{meters} meters need {needed} open files, but `ulimit -Hn` is {hard}")
    if soft != resource.RLIM_INFINITY and needed > soft:
        resource.setrlimit(resource.RLIMIT_NOFILE, (needed, hard))
