"""What the concentrator counts."""

from vsmgw.concentrator.checks import CAUSES
from vsmgw.service.metrics import CauseCounter, Counter, Histogram, Instrument


class Stats:
    """The concentrator's counters and histograms. Each attribute is one metric."""

    def __init__(self) -> None:
        name = "vsmgw_concentrator_{}".format
        self.accepted = Counter(name("readings_accepted"), "New readings stored")
        self.duplicated = Counter(name("readings_duplicated"), "Readings that were there already")
        self.conflicts = Counter(name("readings_conflicting"), "Same meter and time, other values")
        self.refused = CauseCounter(name("readings_refused"), "Readings in refused batches", CAUSES)
        self.forwarded = Counter(name("readings_forwarded"), "Readings the head end confirmed")
        self.expired = Counter(name("readings_expired"), "Readings that retention has deleted")
        self.commit = Histogram(name("commit_seconds"), "Storing one request, with its fsync")
        self.end_to_end = Histogram(
            name("end_to_end_seconds"), "From arrival at the gateway to the commit here"
        )

    def instruments(self) -> list[Instrument]:
        return list(vars(self).values())
