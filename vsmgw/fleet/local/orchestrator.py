"""The orchestrators of one machine: a `Runtime` for the services, and a supervisor beside them."""

import asyncio
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

from vsmgw import __version__
from vsmgw.errors import InputError
from vsmgw.fleet import Progress, deployment, services
from vsmgw.fleet.deployment import Deployment
from vsmgw.fleet.local import control, log_files
from vsmgw.fleet.local.fleet import COPY_ON_THE_PORTS, LocalFleet
from vsmgw.fleet.local.processes import ProcessRuntime
from vsmgw.fleet.local.runtime import AdditionsOf, Runtime, no_additions
from vsmgw.fleet.orchestrator import Orchestrator
from vsmgw.fleet.summary import OTHER_SETTINGS, has_other_settings, service_summary, site_summary
from vsmgw.service.ops import Status
from vsmgw.site import Site, digests
from vsmgw.site.backend import open_backend
from vsmgw.site.config import Strategy
from vsmgw.site.layout import Address, Interface

_IMAGE_MISPLACED = "--image is for all services of a site that runs in containers"
# A service that takes longer to answer only causes checks that were not needed.
_QUICK_LOOK_S = 1
_UNSUPERVISED = "so nothing restarts a service: run `vsmgw supervise --detach`"


class LocalOrchestrator(Orchestrator):
    """Runs a site on this machine, and leaves restarts and updates to its supervisor."""

    # What brings the running site in line with vsmgw.toml.
    _HOW_TO_APPLY = "run `vsmgw up`"

    def __init__(
        self, site: Site, image: str | None = None, additions: AdditionsOf = no_additions
    ) -> None:
        super().__init__(site, image)
        self._runtime = self._open_runtime(image, additions)
        self._fleet = LocalFleet(site, self._runtime)

    @abstractmethod
    def _open_runtime(self, image: str | None, additions: AdditionsOf) -> Runtime: ...

    @abstractmethod
    def _check_new_image(self, image: str) -> None:
        """Raise InputError if the services cannot be moved to this image."""

    @classmethod
    def check(cls, site: Site, image: str | None) -> None:
        open_backend(site).check_ready()

    @property
    def log_names(self) -> list[str]:
        return [*self.service_names, control.NAME]

    @property
    def _deployment(self) -> Deployment:
        return Deployment(self._runtime.kind, self._runtime.image)

    def is_running(self) -> bool:
        instances = map(self._runtime.find, self.service_names)
        return any(instance and instance.alive() for instance in instances)

    def check_restart(self) -> None:
        self.check(self.site, self._runtime.image)
        asyncio.run(self._fleet.check_restart())

    def up(self, progress: Progress, *, supervised: bool = True) -> None:
        # While the supervisor still runs: a new one would look for the services on the new ports.
        if asyncio.run(self._outdated(_QUICK_LOOK_S)):
            self.check_restart()
        # A supervisor would race with this start. A new one also forgets its alarms, and reads
        # the settings again.
        was_supervised = control.supervisor(self.site) is not None
        control.stop_supervisor(self.site)
        try:
            # Once for `down` to find what a failed start leaves, and again with the chosen image.
            deployment.remember(self.site, self._deployment)
            if supervised:
                # Before any service starts, since this command may be killed.
                control.expect_supervisor(self.site)
            asyncio.run(self._stop_outdated(progress))
            asyncio.run(self._fleet.up(progress))
            deployment.remember(self.site, self._deployment)
        except BaseException:
            if not self.is_running():
                control.dismiss_supervisor(self.site)
            elif was_supervised:
                control.start_supervisor(self.site)
            raise
        if supervised:
            control.start_supervisor(self.site)
        else:
            control.dismiss_supervisor(self.site)

    async def _difference(self, service_name: str, status: Status | None) -> str | None:
        """How a running service differs from one that would be started now, if it does."""
        if has_other_settings(self.site, status):
            return OTHER_SETTINGS
        return await self._fleet.call(self._runtime.difference, service_name)

    async def _outdated(self, timeout_s: float) -> dict[str, str]:
        """Why each must restart. One that does not answer may have the ports of other settings."""
        fleet = self._fleet
        reasons = {}
        for name in self.service_names:
            if not await fleet.is_running(name):
                continue
            status = await fleet.status(name, timeout_s)
            if difference := await self._difference(name, status):
                reasons[name] = difference
            elif status is None:
                reasons[name] = "it does not answer on the port that vsmgw.toml gives it"
        return reasons

    async def _stop_outdated(self, progress: Progress) -> None:
        reasons = await self._outdated(self.site.config.supervision.hang_s)
        for name, reason in reasons.items():
            progress(f"Restarting {name}, since {reason}")
        if reasons:
            await self._fleet.down(reasons)

    def down(self, progress: Progress) -> None:
        control.stop_supervisor(self.site)
        asyncio.run(self._fleet.down())
        # Nothing here takes room, so that it works on a full disk.
        control.dismiss_supervisor(self.site)
        control.forget_state(self.site)
        deployment.forget(self.site)

    def roll(
        self,
        progress: Progress,
        names: Sequence[str] = (),
        *,
        image: str | None = None,
        strategy: Strategy | None = None,
    ) -> list[str]:
        chosen = services.choose(names, self.service_names)
        if image is not None:
            if names:
                raise InputError(_IMAGE_MISPLACED)
            self._check_new_image(image)
        request = control.Request(chosen, strategy or self.site.config.rejuvenation.strategy, image)
        for note in control.ask(self.site, request):
            progress(note)
        return chosen

    def status(self) -> dict[str, Any]:
        supervisor = control.supervisor(self.site)
        pid = supervisor.pid if supervisor else None
        return {
            **site_summary(self.site, self._deployment, self._runtime.network_prefix, pid),
            "alarms": self._site_alarms(),
            "services": asyncio.run(self._summaries()),
            **self.site.describe(),
        }

    def _site_alarms(self) -> list[str]:
        supervisor = control.supervisor(self.site)
        if supervisor is None:
            if control.is_supervisor_missing(self.site) and self.is_running():
                return [f"the supervisor has ended or was never started, {_UNSUPERVISED}"]
            return []
        if control.is_suspended(supervisor):
            return [f"the supervisor is suspended, {_UNSUPERVISED}"]
        state = control.read_state(self.site)
        alarms = list(state.problems)
        if state.settings not in (None, digests.of_supervisor(self.site.config)):
            alarms.append(f"the supervisor's settings are out of date: {self._HOW_TO_APPLY}")
        return alarms

    async def _summaries(self) -> list[dict[str, Any]]:
        alarms = control.read_state(self.site).alarms
        return await asyncio.gather(
            *(self._summary(name, alarms.get(name)) for name in self._fleet.service_names)
        )

    async def _summary(self, service_name: str, supervisor_alarm: str | None) -> dict[str, Any]:
        fleet = self._fleet
        instance, status = await asyncio.gather(
            fleet.running(service_name), fleet.status(service_name)
        )
        # A service that answers has been started again since the alarm.
        alarms = [] if status else [supervisor_alarm]
        if instance is not None:
            if difference := await self._difference(service_name, status):
                alarms.append(f"{difference}: {self._HOW_TO_APPLY}")
        elif status and await fleet.is_served_by_a_copy(service_name):
            status = None
            alarms.append(COPY_ON_THE_PORTS)
        return service_summary(
            fleet.identities[service_name],
            instance.label if instance else None,
            status,
            self.endpoints(service_name),
            alarms,
        )

    def describe(self, status: dict[str, Any]) -> list[str]:
        pid = status["supervisor_pid"]
        supervisor = f"pid {pid}" if pid else "none"
        lines = [f"Runtime: {status['runtime']}. Supervisor: {supervisor}."]
        if prefix := status["network_prefix"]:
            lines.append(f"Networks: {prefix}-lmn, -han and -wan")
        lines.append(f"Failure log: {status['failure_log']}")
        return lines

    def logs(self, name: str, tail: int | None, *, follow: bool = False) -> Iterator[bytes]:
        if name == control.NAME:
            return log_files.lines(log_files.path_of(self.site, name), tail, follow=follow)
        return self._runtime.logs(name, tail, follow=follow)

    def endpoints(self, service_name: str) -> dict[Interface, Address]:
        return self.site.listeners(self._fleet.registry, self._fleet.identities[service_name])

    def fleet(self) -> LocalFleet:
        return self._fleet


class ProcessOrchestrator(LocalOrchestrator):
    """Runs each service as a detached process."""

    def _open_runtime(self, image: str | None, additions: AdditionsOf) -> Runtime:
        return ProcessRuntime(self.site, additions)

    def roll(
        self,
        progress: Progress,
        names: Sequence[str] = (),
        *,
        image: str | None = None,
        strategy: Strategy | None = None,
    ) -> list[str]:
        renewed = super().roll(progress, names, image=image, strategy=strategy)
        # The supervisor starts the services from its own installation, which may not be this one.
        for service_name in renewed:
            status = asyncio.run(self._fleet.status(service_name))
            if status and status.version != __version__:
                progress(
                    f"Warning: {service_name} runs vsmgw {status.version}, not {__version__}. "
                    "To change that, run `vsmgw supervise --detach` and then rejuvenate again."
                )
        return renewed

    def _check_new_image(self, image: str) -> None:
        raise InputError(_IMAGE_MISPLACED)

    @classmethod
    def check(cls, site: Site, image: str | None) -> None:
        if image is not None:
            raise InputError("--image needs containers")
        super().check(site, image)
