"""Failure logs of made-up fleets. Times are in hours."""

import random

import msgspec

from tests.analysis.test_logs import failure, up


def hours(record_of, host, start, end, **more):
    return record_of(host, start * 3600, None if end is None else end * 3600, **more)


def real(host, start, end, **more):
    return hours(failure, host, start, end, injected=False, **more)


def history(host, starts, end, repair=0.1, begin=0, **more):
    """A host that fails at each of `starts`, and is up otherwise."""
    records = []
    for start in starts:
        records += [
            hours(up, host, begin, start, **more),
            real(host, start, start + repair, **more),
        ]
        begin = start + repair
    return [*records, hours(up, host, begin, end, **more)]


def random_history(host, mttf, end, seed, repair=0.1, begin=0, **more):
    source = random.Random(f"{seed} {host} {begin}")
    starts = []
    time = begin + source.expovariate(1 / mttf)
    while time + repair < end:
        starts.append(time)
        time += repair + source.expovariate(1 / mttf)
    return history(host, starts, end, repair, begin, **more)


def fleet(hosts=10, mttf=300, end=1000, seed=0, **more):
    histories = [random_history(f"h{n}", mttf, end, seed, **more) for n in range(hosts)]
    return [record for records in histories for record in records]


def write_log(path, records):
    path.write_bytes(b"".join(msgspec.json.encode(record) + b"\n" for record in records))
    return path
