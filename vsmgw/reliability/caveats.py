"""What makes a record's average failure rate misleading, whatever is required of it.

Each function gives one sentence for a reader who is no statistician, or None.
"""

from collections import Counter

from vsmgw.reliability import common_cause
from vsmgw.reliability.data import FailureData, Floats
from vsmgw.reliability.observed import Observed, by_host, observe, outliers
from vsmgw.reliability.releases import Release, releases, running_part
from vsmgw.reliability.repairs import slowed
from vsmgw.reliability.wording import ranged
from vsmgw.report.wording import count, listed, rounded, span

_CONFIDENCE = 0.95


def caveats(data: FailureData) -> tuple[str, ...]:
    sentences = [
        data_harmed(data),
        never_up(data),
        injected(data),
        still_down(data),
        partly_seen(data),
        hidden_outages(data),
        common_causes(data),
        slower_repairs(data),
    ]
    if data.fleet:
        hosts = by_host(running_part(data.fleet))
        if names := outliers(hosts):
            sentences.append(stand_out(names, hosts))
        running = [each for each in releases(data.fleet, _CONFIDENCE) if each.is_running]
        sentences += [_rate_differs(each) for each in running if each.rate_differs]
        sentences += [_repairs_differ(each, data.unit) for each in running if each.repairs_differ]
    return tuple(filter(None, sentences))


def data_harmed(data: FailureData) -> str | None:
    if not data.harm:
        return None
    kinds = Counter(outage.kind for outage in data.harm)
    found = " and ".join(f"{count(n, 'failure')} with {kind} data" for kind, n in kinds.items())
    return f"The record has {found}, which no availability makes up for."


def never_up(data: FailureData) -> str | None:
    return f"Failed, and was never seen up: {listed(data.never_up)}." if data.never_up else None


def injected(data: FailureData) -> str | None:
    outages = data.fleet.outages if data.fleet else ()
    caused = sum(1 for outage in outages if outage.fault is not None)
    if not caused:
        return None
    return (
        f"A campaign injected {count(caused, 'failure')}, so the rate is the campaign's. "
        "It does not show how often the system fails by itself."
    )


def still_down(data: FailureData) -> str | None:
    outages = [each for each in data.fleet.outages if each.is_open] if data.fleet else []
    if outages:
        longest = max(outage.length or 0 for outage in outages)
        hosts = listed(sorted({outage.host for outage in outages}))
        return (
            f"Still down when observation ended, after up to {span(longest, data.unit)}: {hosts}. "
            "An open outage counts with its length so far."
        )
    if open_outages := observe(data).open_outages:
        return (
            f"{count(open_outages, 'outage')} had not ended when observation did. "
            "An open outage counts with its length so far."
        )
    return None


def partly_seen(data: FailureData) -> str | None:
    outages = data.fleet.outages if data.fleet else ()
    hosts = [each.host for each in outages if each.is_partly_seen and not each.is_open]
    if not hosts:
        return None
    return (
        f"No observer saw the whole of {count(len(hosts), 'outage')} of "
        f"{listed(sorted(set(hosts)))}. Only the time that was seen counts, so such a length is "
        "a lower bound."
    )


def hidden_outages(data: FailureData) -> str | None:
    if data.fleet is None or not data.fleet.hidden_outages:
        return None
    return f"The filters left out {count(data.fleet.hidden_outages, 'real or open outage')}."


def stand_out(names: list[str], hosts: dict[str, Observed]) -> str:
    """`names` are the outliers among the hosts."""
    theirs = sum(hosts[name].failures for name in names)
    total = sum(host.failures for host in hosts.values())
    share = f"all {total:,}" if theirs == total else f"{theirs:,} of the {total:,}"
    return (
        f"Of {count(len(hosts), 'host')}, {listed(names)} had {share} failures. "
        "That is no chance, and the fleet's average hides it."
    )


def common_causes(data: FailureData) -> str | None:
    events = common_cause.events(data.fleet) if data.fleet else ()
    sizes = [len(event) for event in events if len(event) > 1]
    if not sizes:
        return None
    hosts = count(max(sizes), "host")
    what = (
        f"One event took down {hosts}"
        if len(sizes) == 1
        else f"{len(sizes):,} events took down up to {hosts}"
    )
    return f"{what} at once. Spare hosts do not help against such a common cause."


def latest_slow_repairs(data: FailureData) -> Floats | None:
    # A single count, as from a table with a row for each host, has no order in time.
    return slowed(data.repairs) if len(data.times) > 1 else None


def slower_repairs(data: FailureData) -> str | None:
    latest = latest_slow_repairs(data)
    if latest is None:
        return None
    earlier = data.repairs[: -len(latest)]
    return (
        f"Repairs have become slower: the last {len(latest):,} took "
        f"{span(latest.mean(), data.unit)} on average, and those before "
        f"{span(earlier.mean(), data.unit)}."
    )


def _repairs_differ(release: Release, unit: str) -> str:
    return (
        f"Repairs of the running release, {release.version}, take "
        f"{span(release.observed.repairs.mean(), unit)} on average, unlike those of the one before."
    )


def _rate_differs(release: Release) -> str:
    assert release.rate_ratio
    way = "more" if (release.rate_ratio.low or 0) > 1 else "less"
    return (
        f"The running release, {release.version}, fails {way} often than the one before: the rate "
        f"ratio is {ranged(release.rate_ratio, rounded)}. An average over both describes neither."
    )
