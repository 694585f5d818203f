"""A run in a terminal: signals, progress on stderr, and the summary."""

import asyncio
import signal
import sys

from meter_emulator.emulation import Emulation, Summary
from meter_emulator.ledger import Ledger
from meter_emulator.serial_meter import SerialMeter, SerialSummary

_ERASE_LINE = "\r\x1b[K"


def say(message: str) -> None:
    _erase_progress()
    print(message, file=sys.stderr, flush=True)


def _erase_progress() -> None:
    if sys.stderr.isatty():
        print(_ERASE_LINE, end="", file=sys.stderr, flush=True)


async def run(emulation: Emulation, ledger: Ledger) -> Summary:
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, emulation.interrupt)
    progress = asyncio.create_task(_show_progress(ledger, len(emulation.meters)), name="progress")
    try:
        return await emulation.run()
    finally:
        progress.cancel()
        _erase_progress()


def run_serial(meter: SerialMeter) -> SerialSummary:
    # Closing the terminal must not leave the link behind either.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda _number, _frame: meter.interrupt())
    return meter.run()


async def _show_progress(ledger: Ledger, meters: int) -> None:
    """A terminal gets one line that changes, and a log a new line now and then."""
    is_terminal = sys.stderr.isatty()
    counts = ledger.counts
    while True:
        await asyncio.sleep(0.25 if is_terminal else 10)
        line = (
            f"{counts.acknowledged:,} acknowledged, {counts.sent - counts.acknowledged:,} waiting, "
            f"{ledger.connected} of {meters} connected"
        )
        if is_terminal:
            print(_ERASE_LINE + line, end="", file=sys.stderr, flush=True)
        else:
            say(line)


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def describe(summary: Summary) -> str:
    return (
        f"{plural(summary.meters, 'meter')} sent {plural(summary.sent, 'reading')} "
        f"in {summary.elapsed_s:.1f} s: {summary.acknowledged:,} acknowledged, "
        f"{summary.unacknowledged:,} not, {summary.resent:,} resent, "
        f"{plural(summary.reconnects, 'reconnect')}"
    )


def describe_serial(summary: SerialSummary) -> str:
    return (
        f"1 meter sent {plural(summary.sent, 'reading')} in {summary.elapsed_s:.1f} s: "
        f"{summary.sent - summary.unheard:,} to a listener, {summary.unheard:,} to nobody"
    )
