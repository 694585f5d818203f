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
from vsmgw.fleet.local.fleet import LocalFleet
from vsmgw.fleet.local.processes import ProcessRuntime
from vsmgw.fleet.local.runtime import AdditionsOf, Runtime, no_additions
from vsmgw.fleet.orchestrator import Orchestrator
from vsmgw.fleet.summary import service_summary, site_summary
from vsmgw.site import Site
from vsmgw.site.backend import open_backend
from vsmgw.site.config import Strategy
from vsmgw.site.layout import Address, Interface

_IMAGE_MISPLACED = "--image is for all services of a site that runs in containers"


class LocalOrchestrator(Orchestrator):
    """Runs a site on this machine, and leaves restarts and updates to its supervisor."""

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

    def up(self, progress: Progress, *, supervised: bool = True) -> None:
        # A supervisor would race with this start. A new one also forgets its alarms, and reads
        # the settings again.
        was_supervised = control.supervisor(self.site) is not None
        control.stop_supervisor(self.site)
        try:
            # Once for `down` to find what a failed start leaves, and again with the chosen image.
            deployment.remember(self.site, self._deployment)
            asyncio.run(self._fleet.up(progress))
            deployment.remember(self.site, self._deployment)
        except BaseException:
            if was_supervised and self.is_running():
                control.start_supervisor(self.site)
            raise
        if supervised:
            control.start_supervisor(self.site)

    def down(self, progress: Progress) -> None:
        control.stop_supervisor(self.site)
        asyncio.run(self._fleet.down())
        control.write_state(self.site, control.State())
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
            "services": asyncio.run(self._summaries()),
            **self.site.describe(),
        }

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
        return service_summary(
            fleet.identities[service_name],
            instance.label if instance else None,
            status,
            self.endpoints(service_name),
            # A service that answers has been started again since the alarm.
            [] if status else [supervisor_alarm],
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
