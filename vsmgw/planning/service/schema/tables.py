"""The keys of a service's file."""

from typing import Literal

from vsmgw.planning.files import VERSION, RatesTable
from vsmgw.planning.service.model.model import StandbyKind, Strategy
from vsmgw.tomlfile import Table

LayerName = Literal["hardware", "hypervisor", "vm", "service"]


class ModeTable(RatesTable, frozen=True, kw_only=True):
    """One way in which a layer fails."""

    aged_factor: float | None = None


class LayerTable(ModeTable, frozen=True, kw_only=True):
    """A layer is a failure mode itself, and may have further ones."""

    modes: dict[str, ModeTable] = {}  # noqa: RUF012 - msgspec copies it
    ageing_h: float | None = None
    aged_loss: float | None = None
    stages: int | None = None
    restart_s: float | None = None
    suspend_s: float | None = None
    resume_s: float | None = None
    migrate_s: float | None = None


class RejuvenationTable(Table, frozen=True):
    layer: LayerName | None = None
    strategy: Strategy = "cold"
    interval_h: float | None = None
    threshold: float | None = None
    detect_s: float = 60.0


class StandbyTable(Table, frozen=True):
    kind: StandbyKind = "warm"
    replicas: int = 1
    layer: LayerName | None = None
    cold_switch_s: float = 300.0
    warm_switch_s: float = 30.0
    hot_switch_s: float = 1.0
    dormancy: float = 0.5
    coverage: float = 1.0
    manual_h: float | None = None
    false_alarms_per_h: float = 0.0


class ServiceFile(Table, frozen=True):
    version: int = VERSION
    title: str | None = None
    hardware: LayerTable | None = None
    hypervisor: LayerTable | None = None
    vm: LayerTable | None = None
    service: LayerTable | None = None
    rejuvenation: RejuvenationTable = RejuvenationTable()
    standby: StandbyTable = StandbyTable(replicas=0)

    @property
    def layers(self) -> dict[str, LayerTable | None]:
        """From the bottom up."""
        return {
            "hardware": self.hardware,
            "hypervisor": self.hypervisor,
            "vm": self.vm,
            "service": self.service,
        }
