"""What the host remembers of each meter from one message to the next."""

from collections.abc import Callable, Iterable, Iterator, KeysView, Mapping

from vsmgw.formats import JSON
from vsmgw.gateway.lmn.refusals import Refusals
from vsmgw.gateway.lmn.watchlist import Watchlist
from vsmgw.metering.load_tests import COMMON_PREFIX, is_load_test
from vsmgw.metering.profiles import GatewayConfig
from vsmgw.metering.punctuality import unbillable_under
from vsmgw.service.clock import SYSTEM_CLOCK, Clock
from vsmgw.service.lifecycle import SiteView
from vsmgw.storage.digests import SAVE_EVERY_MESSAGES
from vsmgw.storage.erasure.meter_states import forget_erased
from vsmgw.storage.journal import Commit, LastSeen, MeterState, NewDigests, PackedState, WrongSerial
from vsmgw.storage.meter_records import ERASED, LASTING_COUNT


class Sender:
    """A meter, as the registry names it, or a relay with the meters that it may speak for."""

    __slots__ = (
        "awaited_copies",
        "copies_began_us",
        "fitting_serials",
        "frames_format",
        "frames_topic",
        "gateway",
        "is_relayed",
        "json_topic",
        "latest_us",
        "layout",
        "meter",
        "outdone_us",
        "relayed",
        "state",
    )

    def __init__(
        self, meter: str, state: MeterState, relayed: dict[bytes, "Sender"] | None = None
    ) -> None:
        self.meter = meter
        self.gateway = state.gateway
        self.state = state
        # A relay's meters, by their id as it stands in a topic.
        self.relayed = relayed
        self.is_relayed = False
        # For `retained`: the topics whose copy this connection has yet to bring, and when one came.
        self.awaited_copies: set[bytes] | None = None
        self.copies_began_us = 0
        # A message on this topic takes the fast path. A relay has none.
        self.json_topic = JSON.topic_of(meter).encode() if relayed is None else b""
        # The topic on which it last sent frames, which need not be looked into again.
        self.frames_topic = b""
        self.frames_format = JSON
        # A reading with this layout and a time in this range cannot become a quarter-hour value,
        # because an earlier one lies nearer to the quarter-hour.
        self.layout = b""
        self.outdone_us = (0, 0)
        # For `lead_ins`: the time of this connection's latest reading of each layout.
        self.latest_us: dict[bytes, int] | None = None
        # The expected serial and the meter's own spelling of it, which are slow to compare.
        self.fitting_serials: tuple[str, str] | None = None

    def gateways_by_meter(self) -> dict[str, str]:
        """The meters that it speaks for."""
        senders = [self] if self.relayed is None else self.relayed.values()
        return {each.meter: each.gateway for each in senders}

    def exclude_from_quarter_hours(self, time_us: int, data: bytes) -> None:
        """Keeps the reading that is recorded next from standing for a quarter-hour."""
        self.layout = data[: data.index(b"|") + 1]
        self.outdone_us = (time_us, time_us + 1)

    def is_excluded(self, time_us: int) -> bool:
        return self.outdone_us == (time_us, time_us + 1)

    def save_state(self, commit: Commit) -> None:
        _save(self.meter, self.state, commit)

    def save_digests(self, digests: bytes, commit: Commit) -> None:
        """For a message that has changed nothing else which must outlast a crash."""
        state = self.state
        # The first message is among these, so that the logged digests have a state to follow.
        is_save_due = state.remembered % SAVE_EVERY_MESSAGES == 1 or state.watch is not None
        if commit.digests is None or is_save_due:
            _save(self.meter, state, commit)
        else:
            new = NewDigests(self.meter, state.remembered, state.seen_us, state.stamped_us, digests)
            commit.digests.append(new)


class MeterStates:
    """The state of every meter that has sent to this host, and when each was last heard."""

    def __init__(
        self, view: SiteView, stored: dict[str, MeterState], clock: Clock = SYSTEM_CLOCK
    ) -> None:
        self._view = view
        self._states = stored
        self._clock = clock
        self.refusals = Refusals(view, clock)
        # What the shard's other replicas know of its meters.
        self._elsewhere: Mapping[str, LastSeen] = {}
        self._silent_after_us = int(view.site.config.gateway.silent_after_s * 1e6)
        # As of the latest look for alarms, a meter that was last heard before this is silent.
        self._silent_before_us = 0
        self._watchlist = Watchlist(self._may_raise_alarm, clock)
        self._watchlist_elsewhere: Watchlist[LastSeen] = Watchlist(self._is_quiet, clock)
        self._forget_erased(stored)
        view.on_change(lambda _: self._forget_erased(view.touched_meters()))
        view.on_change(lambda _: self._forget_load_tests(view.touched_meters()))

    def _forget_load_tests(self, meters: Iterable[str]) -> None:
        """Or the next save would bring back the states of the meters that were removed."""
        for meter in meters:
            if meter.startswith(COMMON_PREFIX) and meter not in self._view.registry.meters:
                self._states.pop(meter, None)

    def _forget_erased(self, meters: Iterable[str]) -> None:
        """Or the next save would bring back what the command has erased from the journal."""
        registry = self._view.registry
        for meter in meters:
            state = self._states.get(meter)
            if state is not None and (erasure := registry.erasure_of(state.gateway)):
                forget_erased(meter, state, erasure)

    def sender(self, meter: str) -> Sender:
        gateway = self._view.registry.meters[meter].gateway
        return Sender(meter, self._states.setdefault(meter, MeterState(gateway)))

    def relay(self, name: str, meters: Iterable[str]) -> Sender:
        relayed = {meter.encode(): self.sender(meter) for meter in meters}
        for sender in relayed.values():
            sender.is_relayed = True
        return Sender(name, MeterState(gateway=""), relayed)

    def items(self) -> Iterable[tuple[str, MeterState]]:
        return self._states.items()

    def save_all(self, commit: Commit) -> None:
        for meter, state in self._states.items():
            if state.seen_us != state.saved_us:
                _save(meter, state, commit)

    def adopt(self, claimed: Mapping[str, MeterState]) -> None:
        """Takes over the states that another replica left. Under our own claim, ours is newer."""
        for meter, stored in claimed.items():
            state = self._states.get(meter)
            if state is not None and state.claim != stored.claim:
                # In place, since open connections refer to it.
                for field in MeterState.__struct_fields__:
                    setattr(state, field, getattr(stored, field))
                if erasure := self._view.registry.erasure_of(state.gateway):
                    forget_erased(meter, state, erasure)

    def seen_here(self) -> Iterator[tuple[str, int]]:
        """The meters that this replica has claimed, with when it last heard each.

        Over a copy, so that the caller may pause.
        """
        states = self._states.copy()
        return ((meter, state.seen_us) for meter, state in states.items() if state.claim)

    def learn_from_replicas(self, last_seen: Mapping[str, LastSeen]) -> None:
        self._elsewhere = last_seen

    def is_connected_elsewhere(self, meter: str) -> bool:
        there = self._elsewhere.get(meter)
        return there is not None and there.connected

    def last_seen_us(self, meter: str) -> int | None:
        here = self._states.get(meter)
        there = self._elsewhere.get(meter)
        here_us = here.seen_us if here else 0
        there_us = there.seen_us if there else 0
        return max(here_us, there_us) or None

    def latest_counter_us(self, meter: str) -> int | None:
        """The time of its latest plausible counter, as far as this replica knows."""
        state = self._states.get(meter)
        baselines = state.history.counters.values() if state else []
        return max((time_us for _, time_us in baselines), default=None)

    def seen_among(self, meters: KeysView[str]) -> list[str]:
        known = (meters & self._states.keys()) | (meters & self._elsewhere.keys())
        return [name for name in known if self.last_seen_us(name)]

    def _suspects(self) -> Iterable[tuple[str, MeterState]]:
        self._silent_before_us = self._clock.now_us() - self._silent_after_us
        return self._watchlist.among(self._states)

    def _is_quiet(self, meter: MeterState | LastSeen) -> bool:
        return 0 < meter.seen_us < self._silent_before_us

    def _may_raise_alarm(self, state: MeterState) -> bool:
        """It must hold for each state that one of the methods below would name."""
        return (
            self._is_quiet(state)
            or state.history.is_stuck(state.seen_us)
            or state.lockout is not None
            or state.punctuality.keeps_missing
            or state.lacks_energy_unit
            or state.wrong_serial is not None
        )

    def silent_meters(self) -> list[str]:
        """Those that have sent before, but not lately to any replica, and are not revoked."""
        quiet = [name for name, state in self._suspects() if self._is_quiet(state)]
        if self._elsewhere:
            elsewhere = self._watchlist_elsewhere.among(self._elsewhere)
            quiet += [name for name, each in elsewhere if self._is_quiet(each)]
            limit_us = self._silent_before_us
            quiet = [
                name for name in dict.fromkeys(quiet) if (self.last_seen_us(name) or 0) < limit_us
            ]
        return self._active(quiet)

    def implausible_meters(self) -> list[str]:
        """Those whose readings keep being flagged. Each replica tells of the ones it heard last."""
        stuck = [
            name
            for name, state in self._suspects()
            if state.history.is_stuck(state.seen_us) and state.seen_us == self.last_seen_us(name)
        ]
        return self._active(stuck)

    def locked_out_meters(self) -> dict[str, str]:
        """Those that send whole telegrams which are all refused, each with the cause."""
        causes = {}
        for name, state in self._suspects():
            if state.lockout is None:
                continue
            seen_us = self.last_seen_us(name)
            is_lasting = state.lockout.count >= LASTING_COUNT
            if seen_us is None or (is_lasting and seen_us <= state.lockout.latest_us):
                causes[name] = state.lockout.cause
        return {name: causes[name] for name in self._active(causes)}

    def meters_behind_erasure(self) -> list[str]:
        """Those whose latest readings all bore an erased time, and so were not stored."""
        behind = [
            name
            for name, refused_us in self.refusals.lasting(ERASED).items()
            if refused_us > (self.last_seen_us(name) or 0)
        ]
        return self._active(behind)

    def unpunctual_meters(self, config_of: Callable[[str], GatewayConfig]) -> list[str]:
        """Those that keep missing the quarter-hours, under a profile that does not interpolate."""
        missing = [
            name
            for name, state in self._suspects()
            if state.punctuality.keeps_missing and state.seen_us == self.last_seen_us(name)
        ]
        found = []
        for name in self._active(missing):
            meter = self._view.registry.meters[name]
            state = self._states[name]
            profiles = config_of(meter.gateway).profiles
            if unbillable_under(profiles, name, meter.medium, state.punctuality, state.history):
                found.append(name)
        return found

    def meters_without_energy_unit(self) -> list[str]:
        lacking = [
            name
            for name, state in self._suspects()
            if state.lacks_energy_unit and state.seen_us == self.last_seen_us(name)
        ]
        meters = self._view.registry.meters
        return [name for name in self._active(lacking) if meters[name].energy_unit is None]

    def wrong_serials(self) -> dict[str, WrongSerial]:
        """Of the meters whose latest serial number was not the one expected at the time."""
        latest = {
            name: state.wrong_serial
            for name, state in self._suspects()
            if state.wrong_serial and state.seen_us == self.last_seen_us(name)
        }
        return {name: latest[name] for name in self._active(latest)}

    def _active(self, names: Iterable[str]) -> list[str]:
        meters = self._view.registry.meters
        real = (name for name in names if name in meters and not is_load_test(name))
        return [name for name in real if not meters[name].cert.revoked]


def _save(meter: str, state: MeterState, commit: Commit) -> None:
    state.saved_us = state.seen_us
    # A copy, since the commit may wait for the disk while later readings change the state.
    # If their counters reached the disk without them, they would seem to drop when they are resent.
    commit.states[meter] = PackedState.of(state)
