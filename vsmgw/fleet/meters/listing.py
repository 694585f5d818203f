"""Puts the overview of a site's meters together, and filters it."""

from collections import Counter
from collections.abc import Collection, Iterable
from contextlib import suppress

from vsmgw.errors import VsmgwError
from vsmgw.fleet.meters import evidence, states
from vsmgw.fleet.meters.evidence import Evidence
from vsmgw.fleet.meters.model import CertificateInUse, LastReading, MeterOverview, State
from vsmgw.fleet.meters.states import Verdict
from vsmgw.metering import body, times
from vsmgw.metering.media import Medium, medium_of
from vsmgw.metering.periods import SECOND_US
from vsmgw.site import Site
from vsmgw.site.backend import open_backend
from vsmgw.site.registry import Meter, Registry, service_name_of
from vsmgw.storage.meter_records import Refusal


def overview(
    site: Site, registry: Registry | None = None, *, now_us: int | None = None
) -> list[MeterOverview]:
    """Every real meter, in the registry's order. It blocks, so call it outside an event loop.

    A caller that has read the registry passes it, to save reading it again.
    """
    registry = registry or site.registry()
    now_us = now_us or times.now_us()
    silent_after_us = int(site.config.gateway.silent_after_s * SECOND_US)
    found, problems = _gather(site, registry, now_us)
    listed = []
    for name, meter in registry.real_meters().items():
        if name in found:
            verdict = states.judge(meter, found[name], now_us, silent_after_us)
            listed.append(_overview_of(name, meter, registry, found[name], verdict))
        else:
            listed.append(_without_evidence(name, meter, problems[name]))
    return listed


def _gather(
    site: Site, registry: Registry, now_us: int
) -> tuple[dict[str, Evidence], dict[str, str]]:
    """Each meter's evidence, or else why there is none."""
    shards: dict[str, dict[str, Meter]] = {service_name_of(host): {} for host in registry.hosts}
    for name, meter in registry.real_meters().items():
        shards[service_name_of(registry.host_of(name))][name] = meter
    found: dict[str, Evidence] = {}
    problems: dict[str, str] = {}
    strays: list[tuple[str, Refusal]] = []
    try:
        with open_backend(site).reader() as reader:
            for shard, meters in shards.items():
                try:
                    journal = evidence.from_journal(reader, shard, meters)
                except (VsmgwError, OSError) as error:
                    problems |= dict.fromkeys(meters, f"cannot read the journal: {error}")
                else:
                    found |= journal.own
                    strays += journal.strays.items()
            # The journals alone decide a state. The concentrator reports its own trouble.
            with suppress(VsmgwError, OSError):
                evidence.add_from_concentrator(reader, found, now_us)
    except (VsmgwError, OSError) as error:
        return {}, dict.fromkeys(registry.meters, f"cannot read the store: {error}")
    for name, refusal in strays:
        if name in found:
            found[name].refusals.append(refusal)
    evidence.add_from_states(found.values())
    return found, problems


def _without_evidence(name: str, meter: Meter, problem: str) -> MeterOverview:
    verdict = states.REVOKED if meter.cert.revoked else Verdict(State.UNKNOWN, problem)
    return MeterOverview(
        id=name,
        gateway=meter.gateway,
        medium=meter.medium,
        label=meter.label,
        serial=meter.serial,
        state=verdict.state,
        reason=verdict.reason,
        last_heard_us=None,
        last_reading=None,
        certificate=None,
    )


def _overview_of(
    name: str, meter: Meter, registry: Registry, known: Evidence, verdict: Verdict
) -> MeterOverview:
    last_reading, medium = _last_reading(known)
    erased_before_us = registry.gateways[meter.gateway].erased_before_us
    if last_reading and erased_before_us and last_reading.time_us < erased_before_us:
        last_reading = None
    refusal = states.latest_refusal(known)
    heard_us = refusal.latest_us if refusal else known.seen_us
    return MeterOverview(
        id=name,
        gateway=meter.gateway,
        medium=meter.medium or medium,
        label=meter.label,
        serial=meter.serial,
        state=verdict.state,
        reason=verdict.reason,
        last_heard_us=heard_us or None,
        last_reading=last_reading,
        certificate=_certificate(meter, known.shown_end_s),
        trouble_since_us=verdict.since_us,
    )


def _last_reading(known: Evidence) -> tuple[LastReading | None, Medium | None]:
    """With the medium that its main counter is of."""
    sample = known.latest_with_counter or known.latest
    if sample is None:
        return None, None
    time_us, data = sample
    reading = body.unpack(time_us, data)
    code = evidence.main_counter(data)
    if code is None:
        return LastReading(time_us, reading.status), None
    counter = reading.values[code]
    numbers = {each: item.value for each, item in reading.values.items()}
    last_reading = LastReading(time_us, reading.status, code, counter.value, counter.unit)
    return last_reading, medium_of(code, counter.unit, numbers)


def _certificate(meter: Meter, shown_end_s: int | None) -> CertificateInUse | None:
    if shown_end_s is None or meter.cert.revoked:
        return None
    is_newest = shown_end_s == meter.cert.expires_s
    return CertificateInUse("newest" if is_newest else "old", shown_end_s)


def select(
    meters: Iterable[MeterOverview],
    *,
    states: Collection[State] = (),
    gateway: str | None = None,
    media: Collection[Medium] = (),
    search: str = "",
) -> list[MeterOverview]:
    """Each word of `search` must be in the id, gateway, label or serial, in any case."""
    words = search.casefold().split()
    return [
        meter
        for meter in meters
        if (not states or meter.state in states)
        and gateway in (None, meter.gateway)
        and (not media or meter.medium in media)
        and _has_words(meter, words)
    ]


def _has_words(meter: MeterOverview, words: list[str]) -> bool:
    if not words:
        return True
    text = f"{meter.id} {meter.gateway} {meter.label or ''} {meter.serial or ''}".casefold()
    return all(word in text for word in words)


def count_by_state(meters: Iterable[MeterOverview]) -> dict[State, int]:
    """Every state has a count."""
    counts = Counter(meter.state for meter in meters)
    return {state: counts[state] for state in State}


def ids_by_state(meters: Iterable[MeterOverview]) -> dict[State, list[str]]:
    """Every state has a list."""
    ids: dict[State, list[str]] = {state: [] for state in State}
    for meter in meters:
        ids[meter.state].append(meter.id)
    return ids


def summary(meters: Collection[MeterOverview]) -> str:
    """Such as "200 meter(s): 188 ok, 12 never seen"."""
    counts = count_by_state(meters)
    parts = [f"{count:,} {state.words}" for state, count in counts.items() if count]
    return f"{len(meters):,} meter(s): {', '.join(parts)}"
