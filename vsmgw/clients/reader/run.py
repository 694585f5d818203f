"""Puts the reader together, and runs it until a signal or the end of its input."""

import signal
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from vsmgw.clients.reader.clock import Machine, ReaderClock
from vsmgw.clients.reader.connection import Gateway
from vsmgw.clients.reader.console import Console, Counts, counted
from vsmgw.clients.reader.delivery import Delivery
from vsmgw.clients.reader.flag import Flag
from vsmgw.clients.reader.framing import Framer
from vsmgw.clients.reader.identity import Credentials, Identity
from vsmgw.clients.reader.intake import Intake, WaitingIntake
from vsmgw.clients.reader.line import USUAL_SETTINGS, LineControl, LineSearch
from vsmgw.clients.reader.listener import Listener
from vsmgw.clients.reader.neighbours import OneMeterFramer
from vsmgw.clients.reader.receiver import ReceiverFramer
from vsmgw.clients.reader.request import FIRST_SETTINGS, Requester, SerialRequester
from vsmgw.clients.reader.serial_port import LineSettings, SerialPort
from vsmgw.clients.reader.sources import Address, Pipe, Source, TcpPort, is_pipe
from vsmgw.clients.reader.spool import Spool
from vsmgw.errors import InputError, VsmgwError

_TICK_S = 0.1
# After a signal: for the source to stop, and then for the last PUBACKs.
_GRACE_S = 2
_FIRST_STATUS_S = 60
_STATUS_EVERY_S = 900
_LOG_HINT = "`vsmgw read` takes what the meter sent, and `vsmgw decode` also reads a console's log"


@dataclass(frozen=True, kw_only=True)
class Options:
    """The command line, parsed."""

    source: str | Address
    gateway: Address
    credentials: Credentials
    spool: Path
    spool_bytes: int
    sync_every_s: float
    every_us: int | None
    line: LineSettings | None
    request_every_us: int | None
    # By meter. Empty unless the source is a radio receiver.
    radio_ids: dict[str, str]


class _Worker(threading.Thread):
    """A thread that can be told to stop, and whose failure ends the reader."""

    def __init__(self, work: Callable[[Flag], None]) -> None:
        # One that hangs in a connection attempt must not keep the process.
        super().__init__(daemon=True)
        self.stop = Flag()
        self.error: Exception | None = None
        self._work = work

    def run(self) -> None:
        try:
            self._work(self.stop)
        except Exception as error:  # noqa: BLE001
            self.error = error

    def finish(self) -> None:
        self.stop.set()
        self.join(_GRACE_S)


def run(options: Options, report: Callable[[str], None]) -> None:
    """`report` gets the summary."""
    identity = options.credentials.identity()
    # Files that can never work are refused now, and not at each attempt to connect.
    options.credentials.context()
    meters = _meters(identity, options.radio_ids)
    with Spool(options.spool, identity, meters, options.spool_bytes) as spool:
        reader = _Reader(options, identity, spool)
        reader.run()
        report(reader.status())
        reader.check_outcome()


class _Reader:
    """Runs the two threads, and meanwhile syncs the spool, watches the clock and reports."""

    def __init__(self, options: Options, identity: Identity, spool: Spool) -> None:
        self._options = options
        self._spool = spool
        self._console = Console()
        self._counts = Counts()
        self._signalled = Flag()
        self._clock = ReaderClock(spool.clock_file, Machine(), self._console)
        self._clock.hear_ntp()
        gateway = Gateway(options.gateway, options.credentials, identity)
        self._delivery = Delivery(gateway, spool, self._clock, self._counts, self._console)
        self._source, control = _source(options, spool, self._clock, self._console)
        self._framer = _framer(identity, options.radio_ids, self._console)
        self._listener = Listener(
            self._source, control, self._framer, self._intake(), self._clock, self._console
        )
        self._reading = _Worker(self._listener.run)
        self._sending = _Worker(self._delivery.run)

    def run(self) -> None:
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: self._signalled.set())
        self._sending.start()
        self._reading.start()
        sync_at = time.monotonic() + self._options.sync_every_s
        status_at = time.monotonic() + _FIRST_STATUS_S
        while self._has_work() and not self._signalled.wait(_TICK_S):
            self._clock.hear_ntp()
            if time.monotonic() >= sync_at:
                sync_at = time.monotonic() + self._options.sync_every_s
                self._sync()
            if time.monotonic() >= status_at:
                status_at = time.monotonic() + _STATUS_EVERY_S
                link = "connected" if self._delivery.is_connected else "NOT CONNECTED"
                self._console.say(f"{link}: {self.status()}")
        self._reading.finish()
        self._let_delivery_catch_up()
        self._sending.finish()
        self._sync()

    def status(self) -> str:
        waiting = f"{self._spool.waiting_bytes()} bytes wait in the spool"
        return "; ".join([str(self._counts), waiting, *self._framer.status()])

    def check_outcome(self) -> None:
        if error := self._reading.error or self._sending.error:
            raise error
        if self._signalled.is_set():
            return
        queues = [self._spool.queues[meter] for meter in self._spool.meters]
        if refused := [str(queue.folder) for queue in queues if queue.waiting_bytes()]:
            raise VsmgwError(f"the gateway refuses the frames in {', '.join(refused)}")
        counts = self._counts
        if counts.lost:
            raise VsmgwError(f"{counted(counts.lost, 'frame')} found no room in the spool")
        if counts.broken and not counts.read:
            raise VsmgwError(f"{self._source.name}: only broken frames found. {_LOG_HINT}")
        if self._listener.bytes_read and not self._framer.understood():
            raise InputError(f"{self._source.name}: no frame of a known format found. {_LOG_HINT}")

    def _has_work(self) -> bool:
        if self._reading.error or self._sending.error:
            return False
        return self._reading.is_alive() or self._delivery.has_work()

    def _let_delivery_catch_up(self) -> None:
        deadline = time.monotonic() + _GRACE_S
        while self._delivery.is_connected and self._delivery.has_work():
            if time.monotonic() >= deadline:
                return
            self._sending.stop.wait(_TICK_S)

    def _sync(self) -> None:
        try:
            self._spool.sync()
        except OSError as error:
            text = f"THE SPOOL CANNOT BE SYNCED ({error.strerror}). Check the disk"
            self._console.say_once("sync", text)

    def _intake(self) -> Intake:
        parts = (self._spool, self._clock, self._options.every_us, self._counts, self._console)
        if self._source.can_wait:
            return WaitingIntake(*parts, self._wait_for_room)
        return Intake(*parts)

    def _wait_for_room(self, meter: str) -> bool:
        # Waiting for a meter that the gateway refuses would hold up all others.
        return not self._delivery.is_refused(meter) and not self._reading.stop.wait(_TICK_S)


def _meters(identity: Identity, radio_ids: dict[str, str]) -> list[str]:
    if identity.role == "relay":
        if not radio_ids:
            raise InputError("a relay's certificate needs --meter ID=RADIO_ID for each meter")
        return list(radio_ids)
    if others := sorted(radio_ids.keys() - {identity.id}):
        raise InputError(
            f"the certificate of the meter {identity.id} cannot speak for {others[0]}: "
            "`vsmgw relay add` makes one for several meters"
        )
    return [identity.id]


def _framer(identity: Identity, radio_ids: dict[str, str], console: Console) -> Framer:
    return ReceiverFramer(radio_ids) if radio_ids else OneMeterFramer(identity.id, console)


def _source(
    options: Options, spool: Spool, clock: ReaderClock, console: Console
) -> tuple[Source, LineControl]:
    every_us = options.request_every_us
    if isinstance(options.source, Address):
        if options.line:
            raise InputError("--line is for a serial port: over TCP, the server has the settings")
        server = TcpPort(options.source)
        return server, Requester(server, every_us, clock, console) if every_us else LineControl()
    if is_pipe(options.source):
        if options.line or every_us:
            raise InputError("--line and --request are not for a file or a pipe")
        return Pipe(options.source), LineControl()
    if every_us:
        port = SerialPort(options.source, options.line or FIRST_SETTINGS)
        return port, SerialRequester(port, every_us, clock, console)
    port = SerialPort(options.source, options.line or USUAL_SETTINGS[0])
    return port, LineControl() if options.line else LineSearch(port, spool.line_file, console)
