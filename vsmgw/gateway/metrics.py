"""What a gateway host counts."""

from vsmgw.formats import all_causes
from vsmgw.metering.plausibility import FLAGS
from vsmgw.service.metrics import CauseCounter, Counter, Histogram, Instrument

_INPUT_CAUSES = ("foreign_topic", "unknown_topic", "replayed", *all_causes())
_CONNECTION_CAUSES = (
    "tls",
    "timeout",
    "protocol",
    "too_many",
    "overloaded",
    "wrong_role",
    "unknown_identity",
    "revoked",
    "expired",
    "other_host",
    "bad_password",
    "locked_out",
)
_WAKE_CAUSES = ("malformed", "misaddressed", "stale", "forged", "replayed", "overloaded")


class Stats:
    """The host's counters and histograms. Each attribute is one metric."""

    def __init__(self) -> None:
        name = "vsmgw_gateway_{}".format
        self.accepted = Counter(name("readings_accepted"), "Readings committed to the journal")
        self.refused = CauseCounter(
            name("readings_refused"), "Input that gave no reading", _INPUT_CAUSES
        )
        self.flagged = CauseCounter(
            name("readings_flagged"), "Implausible readings, which are kept", FLAGS
        )
        self.ignored = Counter(name("messages_ignored"), "Readers' messages on unmapped topics")
        self.throttled = Counter(name("throttled"), "Pauses of senders that passed their rate")
        self.forwarded = Counter(name("readings_forwarded"), "Readings the concentrator confirmed")
        self.duplicated = Counter(name("readings_duplicated"), "Readings that came a second time")
        self.erased = Counter(name("readings_erased"), "Readings from an erased time, left out")
        self.turned_away = CauseCounter(
            name("connections_refused"),
            "Connections refused or ended by the host",
            _CONNECTION_CAUSES,
        )
        self.results = Counter(name("results_delivered"), "Profiles' results that were confirmed")
        self.wake_ups = Counter(name("wake_ups"), "Wake-up packets that were followed")
        self.wake_ups_ignored = CauseCounter(
            name("wake_ups_ignored"), "Packets on the wake-up port that did nothing", _WAKE_CAUSES
        )
        self.commit_errors = Counter(name("commit_errors"), "Commits that had to be tried again")
        self.forward_errors = Counter(name("forward_errors"), "Requests that had to be repeated")
        self.ack = Histogram(name("ack_seconds"), "From reading a message to its ack")
        self.commit = Histogram(name("commit_seconds"), "One commit, with its fsync")
        self.end_to_end = Histogram(
            name("end_to_end_seconds"), "From arrival to the concentrator's confirmation"
        )

    def instruments(self) -> list[Instrument]:
        return list(vars(self).values())
