"""Gathers what the store has of each meter."""

from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import msgspec

from vsmgw.metering import body, series
from vsmgw.metering.plausibility import AHEAD_US
from vsmgw.metering.profiles import GatewayConfig
from vsmgw.metering.punctuality import unbillable_under
from vsmgw.service.certificates import label_of
from vsmgw.site.registry import Meter
from vsmgw.storage.journal import MeterState
from vsmgw.storage.log_rows import Row
from vsmgw.storage.meter_records import SAVE_EVERY_US, Refusal, meter_of_stray_key, parse_refusal
from vsmgw.storage.reader import StoreReader

# How far back a host's log is read. It bounds the work, whatever the rate and the backlog.
_NEWEST_READINGS = 2000
_NEWEST_READINGS_PER_METER = 4
# Some readers send each value by itself, so the newest reading may have no counter.
_STORED_READINGS_FOR_A_COUNTER = 32

# A reading's time and body.
Sample = tuple[int, bytes]


class Evidence(msgspec.Struct, gc=False):
    """All that is known of one meter."""

    state: MeterState
    # By its own host, and by others that it has called.
    refusals: list[Refusal] = []
    # The end of the certificate that it last showed.
    shown_end_s: int | None = None
    # When its latest reading arrived, or 0 if none has.
    seen_us: int = 0
    latest: Sample | None = None
    latest_with_counter: Sample | None = None
    # The name of a profile that gets no values, since the meter keeps missing the quarter-hours.
    unpunctual_for: str | None = None

    def add_older(self, time_us: int, data: bytes, arrived_us: int) -> None:
        """Takes the meter's readings, the newest first."""
        if self.latest is None:
            self.latest = (time_us, data)
            if self.state.saved_us:
                # Any later arrival would have been saved. This reading was parked or held up.
                arrived_us = min(arrived_us, self.state.saved_us + SAVE_EVERY_US)
            self.seen_us = max(self.seen_us, arrived_us)
        if self.latest_with_counter is None and main_counter(data):
            self.latest_with_counter = (time_us, data)


def main_counter(data: bytes) -> str | None:
    """The code of the counter that a meter is read by: a total, before a tariff's register."""
    layout, _, _ = data.partition(b"|")
    return _main_counter_in(layout)


@lru_cache(1024)
def _main_counter_in(layout: bytes) -> str | None:
    codes = [body.code_of(column) for column in layout.split(b",")]
    counters = [code for code in codes if series.is_counter(code)]
    # A heat meter may count cooling too.
    return min(counters, key=lambda code: (code.startswith("5-"), code), default=None)


class ShardEvidence(NamedTuple):
    """What one journal has, by meter."""

    own: dict[str, Evidence]
    # Of the meters that have called this host, and belong to another.
    strays: dict[str, Refusal]


def from_journal(reader: StoreReader, shard: str, meters: Mapping[str, Meter]) -> ShardEvidence:
    """`meters` are the shard's."""
    readings = _NEWEST_READINGS + _NEWEST_READINGS_PER_METER * len(meters)
    # The rows come first, so that no state is older than they are.
    rows = reader.newest_rows(shard, readings)
    states, documents = reader.meter_records(shard, ("certificate", "refusal"))
    found = {}
    for name, meter in meters.items():
        state = states.get(name) or MeterState(meter.gateway)
        evidence = Evidence(state, seen_us=state.seen_us)
        if end_s := documents["certificate"].get((meter.gateway, label_of("meter", name))):
            evidence.shown_end_s = int(end_s)
        if refusal := documents["refusal"].get((meter.gateway, name)):
            evidence.refusals.append(parse_refusal(name, refusal))
        found[name] = evidence
    _add_rows(found, rows)
    if any(each.state.punctuality.keeps_missing for each in found.values()):
        _, setups = reader.meter_records(shard, ("setup",))
        _add_profiles(found, meters, setups["setup"])
    strays = {}
    for (gateway, key), stored in documents["refusal"].items():
        name = meter_of_stray_key(key)
        # Its gateway may have moved here since.
        if not gateway and name not in meters:
            strays[name] = parse_refusal(name, stored)
    return ShardEvidence(found, strays)


def _add_profiles(
    found: Mapping[str, Evidence],
    meters: Mapping[str, Meter],
    configs: Mapping[tuple[str, str], bytes],
) -> None:
    for name, evidence in found.items():
        meter = meters[name]
        state = evidence.state
        stored = configs.get((meter.gateway, ""))
        if stored and state.punctuality.keeps_missing:
            profiles = msgspec.msgpack.decode(stored, type=GatewayConfig).profiles
            profile = unbillable_under(
                profiles, name, meter.medium, state.punctuality, state.history
            )
            evidence.unpunctual_for = profile.name if profile else None


def _add_rows(found: Mapping[str, Evidence], rows: Sequence[Row]) -> None:
    for row in reversed(rows):
        for _, meter, time_us, data in reversed(row.entries()):
            evidence = found.get(meter)
            if evidence is not None and evidence.latest_with_counter is None:
                evidence.add_older(time_us, data, row.received_us)


def add_from_concentrator(reader: StoreReader, found: Mapping[str, Evidence], now_us: int) -> None:
    """For the meters whose counters the journals' newest rows have not shown."""
    lacking = [name for name, each in found.items() if each.latest_with_counter is None]
    for count in (1, _STORED_READINGS_FOR_A_COUNTER):
        if not lacking:
            return
        stored = reader.newest_readings(lacking, now_us + AHEAD_US, count)
        for meter, time_us, data, stored_us in stored:
            # It arrived no later than it was stored, and most likely at its own time.
            found[meter].add_older(time_us, data, min(time_us, stored_us))
        known = dict.fromkeys(each.meter for each in stored)
        lacking = [name for name in known if found[name].latest_with_counter is None]


def add_from_states(found: Iterable[Evidence]) -> None:
    """A profile may withhold a meter's readings from the concentrator, or they may still wait."""
    for evidence in found:
        state = evidence.state
        # The state keeps the reading without its status.
        is_flagged = state.wrong_serial or state.history.flagged_us >= state.saved_us
        if is_flagged or not state.last_body:
            continue
        is_newer = evidence.latest is None or evidence.latest[0] < state.last_us
        if is_newer and state.last_us <= state.saved_us + AHEAD_US:
            evidence.latest = (state.last_us, state.last_body)
            if main_counter(state.last_body):
                evidence.latest_with_counter = evidence.latest
