"""Works out one page of `GET /api/consumption`, as a process of its own.

It reads a `Job` from stdin, and prints a `Page`. Where it fails, its last line on stderr says why.
"""

import os
import sys
import time
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple

import msgspec

from vsmgw.consumption import output
from vsmgw.consumption.report import Report, open_report
from vsmgw.consumption.request import Request, Subject
from vsmgw.errors import VsmgwError
from vsmgw.metering.times import MIN_US
from vsmgw.site import Site
from vsmgw.site.config import Config

# After so long, a page takes no further meter.
_PAGE_S = 5
_NICENESS = 10


class Place(NamedTuple):
    """Where a page begins: with this meter's period that begins at this time, or with the next."""

    gateway: str
    meter: str
    from_us: int = MIN_US

    @classmethod
    def of(cls, subject: Subject, from_us: int = MIN_US) -> "Place":
        return cls(subject.meter.gateway, subject.name, from_us)


class Job(msgspec.Struct):
    """It has the settings and meters that the concentrator goes by, which its folder may lack."""

    root: str
    config: Config
    request: Request
    subjects: list[Subject]
    # Of the first subject.
    from_us: int
    limit: int


class Page(msgspec.Struct):
    """`next` is None if all of the job's subjects are done."""

    rows: msgspec.Raw
    next: Place | None


def _fill(report: Report, job: Job, rows: list[dict[str, output.Cell]]) -> Place | None:
    """Returns where to go on. One meter's rows of one period stay on one page."""
    deadline = time.monotonic() + _PAGE_S
    from_us = job.from_us
    for subject in job.subjects:
        if time.monotonic() > deadline and subject is not job.subjects[0]:
            return Place.of(subject)
        for start_us, group in groupby(report.rows(subject, from_us), attrgetter("from_us")):
            period = [output.to_json(row, report.zone) for row in group]
            if rows and len(rows) + len(period) > job.limit:
                return Place.of(subject, start_us)
            rows += period
        from_us = MIN_US
    return None


def main() -> None:
    os.nice(_NICENESS)
    job = msgspec.json.decode(sys.stdin.buffer.read(), type=Job)
    rows: list[dict[str, output.Cell]] = []
    try:
        with open_report(Site(job.root, job.config), job.request) as report:
            place = _fill(report, job, rows)
    except VsmgwError as error:
        sys.exit(str(error))
    page = Page(msgspec.Raw(msgspec.json.encode(rows)), place)
    sys.stdout.buffer.write(msgspec.json.encode(page))


if __name__ == "__main__":
    main()
