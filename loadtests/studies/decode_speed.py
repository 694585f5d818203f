"""Compares each decoder with another library, on the same telegrams.

    python -m loadtests.studies.decode_speed [CAPTURE ...]

A capture is binary, or hex with one frame a line. Encrypted telegrams are left out.
Without captures it uses one household telegram of each format, built by the emulator's encoders.
Both sides check the checksum and convert every value. The exit code is 1 if a target is missed.
"""

import importlib
import logging
import statistics
import sys
import time
from collections.abc import Callable, Sequence
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

from meter_emulator.encoders import encode_p1, encode_sml
from meter_emulator.encoders.dlms import encode_dlms
from meter_emulator.encoders.mbus import encode_mbus
from vsmgw.formats import format_named
from vsmgw.formats.format import MeterContext
from vsmgw.metering import obis
from vsmgw.metering.reading import Reading, Value

# None of these has complete type hints.
meterbus = importlib.import_module("meterbus")
han_hdlc = importlib.import_module("han.hdlc")
han_autodecoder = importlib.import_module("han.autodecoder")
pysml = importlib.import_module("sml")
dsmr_parsers = importlib.import_module("dsmr_parser.parsers")
dsmr_versions = importlib.import_module("dsmr_parser.telegram_specifications")
dsmr_errors = importlib.import_module("dsmr_parser.exceptions")

Job = Callable[[], Any]

ZONE = ZoneInfo("Europe/Berlin")
METER = MeterContext(zone=ZONE)
SML = format_named("SML").decoder
P1 = format_named("P1").decoder
MBUS = format_named("mbus").decoder
DLMS = format_named("DLMS").decoder
ROUNDS = 15
ROUND_S = 0.04
TIME_US = 1_768_374_900_000_000


def household(codes: str) -> dict[str, Value]:
    return {
        f"1-0:{code}": Value(Decimal(230 + 7 * index), obis.standard_unit(f"1-0:{code}"))
        for index, code in enumerate(codes.split())
    }


def built_in() -> list[bytes]:
    phases = "32.7.0 52.7.0 72.7.0 31.7.0 51.7.0 71.7.0"
    german = household(f"1.8.0 2.8.0 16.7.0 {phases}")
    dutch = household(
        f"1.8.1 1.8.2 2.8.1 2.8.2 1.7.0 2.7.0 21.7.0 41.7.0 61.7.0 22.7.0 42.7.0 62.7.0 {phases}"
    )
    dutch["0-1:24.2.1"] = Value(Decimal("981.443"), "m3", TIME_US - 60_000_000)
    return [
        encode_sml(Reading(None, german, "1XMP0000012345")),
        encode_p1(Reading(TIME_US, dutch, "E0000001"), ZONE),
        encode_mbus(Reading(TIME_US, german, "12345678"), ZONE, link="wired"),
        # amshan reads only the lists of a few makers, which this one must resemble.
        encode_dlms(Reading(TIME_US, household("1.8.0 2.8.0 1.7.0 2.7.0")), ZONE),
    ]


def sml_pairs(capture: bytes) -> list[tuple[Job, Job]]:
    """Our job and theirs, for each frame that both can read."""
    pairs: list[tuple[Job, Job]] = []
    for telegram in SML.decode(capture, METER).telegrams:
        theirs = partial(pysml.SmlBase.parse_frame, telegram.frame)
        # Where it finds no frame, pysml returns only how far it has read.
        if len(theirs()) > 1:
            pairs.append((partial(SML.decode, telegram.frame, METER), theirs))
    return pairs


def p1_pairs(capture: bytes) -> list[tuple[Job, Job]]:
    """dsmr-parser must be told the version, so it gets the first that reads the most lines."""
    pairs: list[tuple[Job, Job]] = []
    parsers = [
        dsmr_parsers.TelegramParser(version)
        for name, version in vars(dsmr_versions).items()
        if name.isupper() and isinstance(version, dict) and "objects" in version
        if not version.get("general_global_cipher")
    ]
    for telegram in P1.decode(capture, METER).telegrams:
        frame = telegram.frame + b"\r\n"
        has_checksum = not telegram.frame.endswith(b"!")
        jobs: list[Job] = [
            partial(parser.parse, frame.decode("latin-1"), throw_ex=True)
            for parser in parsers
            if parser.telegram_specification["checksum_support"] == has_checksum
        ]
        theirs = max(jobs, key=lines_read)
        if lines_read(theirs):
            pairs.append((partial(P1.decode, frame, METER), theirs))
    return pairs


def mbus_pairs(capture: bytes) -> list[tuple[Job, Job]]:
    pairs: list[tuple[Job, Job]] = []
    for telegram in MBUS.decode_whole(capture, METER).telegrams:
        theirs = partial(read_with_pymeterbus, telegram.frame)
        if succeeds(theirs):
            pairs.append((partial(MBUS.decode_whole, telegram.frame, METER), theirs))
    return pairs


def read_with_pymeterbus(frame: bytes) -> list[Any]:
    """It converts a value only when it is asked for it."""
    return [(record.parsed_value, record.unit) for record in meterbus.load(frame).records]


def dlms_pairs(capture: bytes) -> list[tuple[Job, Job]]:
    pairs: list[tuple[Job, Job]] = []
    for telegram in DLMS.decode_whole(capture, METER).telegrams:
        # One for each meter, since it remembers which maker's list fitted last.
        decoder = han_autodecoder.AutoDecoder()
        theirs = partial(read_with_amshan, decoder, telegram.frame)
        if succeeds(theirs):
            pairs.append((partial(DLMS.decode_whole, telegram.frame, METER), theirs))
    return pairs


def read_with_amshan(decoder: Any, frame: bytes) -> Any:
    payload = frame
    if frame.startswith(b"\x7e"):
        (found,) = han_hdlc.HdlcFrameReader(use_octet_stuffing=False).read(frame)
        payload = found.payload
    return decoder.decode_message_payload(payload)


def succeeds(job: Job) -> bool:
    try:
        return bool(job())
    except Exception:  # noqa: BLE001  Both libraries raise errors of every kind.
        return False


def lines_read(job: Job) -> int:
    try:
        return len(list(job()))
    except (dsmr_errors.ParseError, ValueError, ArithmeticError):
        return 0


def rate(jobs: Sequence[Job]) -> float:
    """Telegrams per second of CPU time, which other processes disturb less than wall time."""
    count = 0
    start = time.process_time()
    while (spent := time.process_time() - start) < ROUND_S:
        for job in jobs:
            job()
        count += len(jobs)
    return count / spent


def compare(name: str, rival: str, target: int, pairs: list[tuple[Job, Job]]) -> bool:
    """The two take turns, and each is judged by its median round."""
    if not pairs:
        print(f"{name:<6}no telegram that {rival} reads too")
        return True
    our_jobs, their_jobs = zip(*pairs, strict=True)
    our_rates = []
    their_rates = []
    for _ in range(ROUNDS):
        our_rates.append(rate(our_jobs))
        their_rates.append(rate(their_jobs))
    ours = statistics.median(our_rates)
    theirs = statistics.median(their_rates)
    print(
        f"{name:<6}{len(pairs):>4} telegrams  vsmgw {ours:>7,.0f}/s  {rival:<11} {theirs:>6,.0f}/s"
        f"  {ours / theirs:4.1f} times, target {target}"
    )
    return ours >= target * theirs


def main() -> int:
    logging.disable()  # dsmr-parser logs each version that does not fit.
    captures = [Path(name).read_bytes() for name in sys.argv[1:]] or built_in()
    met = [
        compare("SML", "pysml", 5, [pair for data in captures for pair in sml_pairs(data)]),
        compare("P1", "dsmr-parser", 3, [pair for data in captures for pair in p1_pairs(data)]),
        compare("M-Bus", "pyMeterBus", 1, [pair for data in captures for pair in mbus_pairs(data)]),
        compare("DLMS", "amshan", 1, [pair for data in captures for pair in dlms_pairs(data)]),
    ]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
