"""What a gateway host says of itself on its ops listener."""

import asyncio
from collections.abc import Callable, Iterable
from functools import partial

from vsmgw.gateway import certificates
from vsmgw.gateway.awaited import AwaitedMeters
from vsmgw.gateway.clock import HostClock
from vsmgw.gateway.lmn.committer import Committer
from vsmgw.gateway.lmn.listener import Lmn
from vsmgw.gateway.lmn.meter_states import MeterStates
from vsmgw.gateway.lmn.serial_alarm import serial_alarms
from vsmgw.gateway.metrics import Stats
from vsmgw.gateway.replication import Role
from vsmgw.metering import punctuality
from vsmgw.service import metrics, ops
from vsmgw.service.certificates import Expiry
from vsmgw.service.lifecycle import SiteView
from vsmgw.service.ops import some_names
from vsmgw.service.replica import Replica
from vsmgw.site import CONCENTRATOR, digests
from vsmgw.site.registry import service_name_of
from vsmgw.storage.errors import DamagedError, UnavailableError
from vsmgw.storage.journal import Journal

_STUCK_S = 60
_READ_TIMEOUT_S = 4
_JOURNAL_FIGURES = ("backlog", "backlog_oldest_s", "parked", "unsent_results", "quota_alarm")


class HostStatus:
    """Gathers the health, alarms and figures of a host's parts, also while its database is away."""

    def __init__(
        self,
        *,
        view: SiteView,
        journal: Journal,
        replica: Replica | None,
        role: Role,
        committer: Committer,
        meters: MeterStates,
        awaited: AwaitedMeters,
        lmn: Lmn,
        wan_alarms: Callable[[], list[str]],
        unpunctual_meters: Callable[[], list[str]],
        stats: Stats,
        clock: HostClock,
    ) -> None:
        self._view = view
        self._journal = journal
        self._replica = replica
        self._role = role
        self._committer = committer
        self._meters = meters
        self._awaited = awaited
        self._lmn = lmn
        self._wan_alarms = wan_alarms
        self._unpunctual_meters = unpunctual_meters
        self._stats = stats
        self._clock = clock
        self._expiry = Expiry(view.certificates, partial(certificates.holders, view.service))

    @property
    def site_id(self) -> str:
        return self._view.registry.site

    async def status(self) -> ops.Status:
        status = ops.Status(unready=self._committer.problem, site=self.site_id)
        status.settings = digests.of_service(self._view.site.config)
        if self._replica is not None and not status.unready:
            status.unready = self._replica.problem
        if self._committer.stuck_s() > _STUCK_S:
            status.unhealthy = f"a commit has not returned for {_STUCK_S} s"
        if loss := self._journal.loss():
            status.unhealthy = loss
            status.unready = loss
        await self._add_journal(status)
        status.alarms += self._wan_alarms()
        now_s = self._clock.now_us() / 1e6
        outlook = await self._expiry.outlook_in_steps(self._view.registry, now_s)
        status.alarms += outlook.alarms
        status.alarms += self._view.public_tls.alarms(now_s)
        self._add_meters(status)
        status.alarms += self._setting_alarms()
        clock_alarm = self._clock.alarm()
        if clock_alarm:
            status.alarms.append(clock_alarm)
        stats = self._stats
        status.figures |= {
            "leader": int(self._role.is_leader),
            "clock_alarm": int(clock_alarm is not None),
            "flagged": stats.flagged.by_cause.total(),
            "connections": self._lmn.meters_connected,
            "accepted": stats.accepted.value,
            "refused": stats.refused.by_cause.total(),
            "forwarded": stats.forwarded.value,
            "results": stats.results.value,
            "journal_bytes": self._journal.sizes()["file"],
            "ack_median_s": stats.ack.recent_median_s(5),
        }
        if self._replica is not None:
            self._replica.amend(status)
        return status

    def _add_meters(self, status: ops.Status) -> None:
        """The alarms about meters that have a figure too."""
        silent = self._meters.silent_meters()
        if silent:
            status.alarms.append(
                f"{len(silent)} meter(s) have gone silent: {some_names(silent)}; "
                "see `vsmgw meter list`"
            )
        overdue = self._awaited.overdue()
        if overdue:
            status.alarms.append(
                f"{len(overdue)} meter(s) have never sent a reading: {some_names(overdue)}; "
                "see `vsmgw meter list`"
            )
        implausible = self._meters.implausible_meters()
        if implausible:
            status.alarms.append(
                f"{len(implausible)} meter(s) keep sending values that cannot be billed: "
                f"{some_names(implausible)}; see `vsmgw export` and `vsmgw meter reset-baseline`"
            )
        unpunctual = self._unpunctual_meters()
        if unpunctual:
            status.alarms.append(
                f"{len(unpunctual)} meter(s) keep missing the 9 s around the quarter-hour, so "
                f"their bills have no values: {some_names(unpunctual)}; {punctuality.REMEDY}"
            )
        status.figures |= {
            "silent_meters": len(silent),
            "never_seen_meters": len(self._awaited.never_seen()),
            "overdue_meters": len(overdue),
            "implausible_meters": len(implausible),
            "unpunctual_meters": len(unpunctual),
        }

    def _setting_alarms(self) -> list[str]:
        """About meters whose readings are lost for want of a key or another setting."""
        alarms = serial_alarms(self._view.registry, self._meters.wrong_serials())
        if locked_out := self._meters.locked_out_meters():
            named = [f"{meter} ({cause})" for meter, cause in locked_out.items()]
            alarms.append(
                f"{len(named)} meter(s) send telegrams that are whole, but are refused: "
                f"{some_names(named)}; see `vsmgw quarantine`"
            )
        if behind := self._meters.meters_behind_erasure():
            alarms.append(
                f"{len(behind)} meter(s) send readings with a time that has been erased, which are "
                f"not stored: {some_names(behind)}; "
                "set the clock, or run `vsmgw meter set --clock arrival`"
            )
        if lacking := self._meters.meters_without_energy_unit():
            alarms.append(
                f"{len(lacking)} meter(s) send energy without a unit, which cannot be billed: "
                f"{some_names(lacking)}; see `vsmgw meter set --energy-unit`"
            )
        return alarms

    async def _add_journal(self, status: ops.Status) -> None:
        """What only a read can tell. If that fails, these figures are unknown."""
        status.figures |= dict.fromkeys(_JOURNAL_FIGURES)
        try:
            async with asyncio.timeout(_READ_TIMEOUT_S):
                backlog = await self._journal.backlog(CONCENTRATOR)
                unsent_results = await self._role.unsent_results()
                quota_problems = await self._journal.quota_problems()
        except (UnavailableError, DamagedError) as error:
            status.note_gap(f"cannot read the journal: {error}")
            return
        except TimeoutError:
            status.note_gap(f"cannot read the journal: no answer in {_READ_TIMEOUT_S} s")
            return
        if backlog.parked:
            status.alarms.append(f"{backlog.parked} acknowledged readings are parked")
        status.alarms += [f"quota_mb is too small: {problem}" for problem in quota_problems]
        status.figures |= {
            "backlog": backlog.readings,
            "backlog_oldest_s": None if backlog.oldest_us is None else backlog.oldest_us / 1e6,
            "parked": backlog.parked,
            "unsent_results": unsent_results,
            "quota_alarm": int(bool(quota_problems)),
        }

    def instruments(self) -> Iterable[metrics.Instrument]:
        shard = service_name_of(self._view.service)
        info = metrics.Info("vsmgw_gateway_shard", "The shard that this host serves", shard=shard)
        return [info, *self._stats.instruments()]

    def gauges(self, status: ops.Status) -> metrics.Gauges:
        figures = status.figures
        gateways = set(self._view.registry.gateways_of(self._view.service))
        gauges: metrics.Gauges = {
            "ready": ("1 while readings are acknowledged", float(not status.unready)),
            "alarms": ("Alarms that its status shows", len(status.alarms)),
            "leader": ("1 on the one replica of a shard that forwards", figures["leader"]),
            "gateways": ("Gateways that this host serves", len(gateways)),
            "connections": ("Connected meters", figures["connections"]),
            "silent_meters": ("Meters that have stopped sending", figures["silent_meters"]),
            "never_seen_meters": ("Meters that have sent no reading", figures["never_seen_meters"]),
            "overdue_meters": (
                "Meters that have had silent_after_s to send their first reading",
                figures["overdue_meters"],
            ),
            "implausible_meters": (
                "Meters whose readings have been flagged for an hour",
                figures["implausible_meters"],
            ),
            "unpunctual_meters": (
                "Meters that keep missing the quarter-hours that a profile bills by",
                figures["unpunctual_meters"],
            ),
            "clock_alarm": ("1 while the machine's clock is in doubt", figures["clock_alarm"]),
            "backlog_readings": ("Readings yet to be forwarded", figures["backlog"]),
            "backlog_oldest_timestamp_seconds": (
                "When the oldest of them arrived; 0 if there is none",
                0 if figures["backlog"] == 0 else figures["backlog_oldest_s"],
            ),
            "parked_readings": ("Readings that the concentrator refuses", figures["parked"]),
            "unsent_results": ("Profiles' results yet to be sent", figures["unsent_results"]),
            "journal_bytes": ("The journal's size on disk", figures["journal_bytes"]),
            "quota_bytes": ("The journal's quota", self._journal.sizes()["quota"]),
            "quota_alarm": ("1 while the quota has proved too small", figures["quota_alarm"]),
            "certificate_expiry_timestamp_seconds": (
                "When the first certificate that this host depends on ends",
                self._expiry.latest.first_end_s,
            ),
        }
        return {f"vsmgw_gateway_{name}": gauge for name, gauge in gauges.items()}
