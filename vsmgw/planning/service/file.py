"""Reads a service's TOML file into a model."""

import math
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

from vsmgw.errors import InputError
from vsmgw.planning.service.model.model import KINDS, Kind, Layer, Model, Strategy
from vsmgw.planning.sources import VERSION, Given, Sources, check_hours
from vsmgw.planning.uncertainty import Rates
from vsmgw.reliability.data import Floats
from vsmgw.tomlfile import Table, read_toml

LAYERS = ("hardware", "hypervisor", "vm", "service")
_MAX_STAGES, _MAX_REPLICAS, _MAX_MODES = 100, 20, 20
_MAX_FACTOR = 1e6
LayerName = Literal["hardware", "hypervisor", "vm", "service"]


class _Mode(Given, frozen=True, kw_only=True):
    aged_factor: float | None = None


class _Layer(_Mode, frozen=True, kw_only=True):
    modes: dict[str, _Mode] = {}  # noqa: RUF012 - msgspec copies it
    ageing_h: float | None = None
    aged_loss: float | None = None
    stages: int | None = None
    restart_s: float | None = None
    suspend_s: float | None = None
    resume_s: float | None = None
    migrate_s: float | None = None


class _Rejuvenation(Table, frozen=True):
    layer: LayerName | None = None
    strategy: Strategy = "cold"
    interval_h: float | None = None
    threshold: float | None = None
    detect_s: float = 60.0


class _Standby(Table, frozen=True):
    kind: Kind = "warm"
    replicas: int = 1
    layer: LayerName | None = None
    cold_switch_s: float = 300.0
    warm_switch_s: float = 30.0
    hot_switch_s: float = 1.0
    dormancy: float = 0.5
    coverage: float = 1.0
    manual_h: float | None = None
    false_alarms_per_h: float = 0.0


class _File(Table, frozen=True):
    version: int = VERSION
    title: str | None = None
    hardware: _Layer | None = None
    hypervisor: _Layer | None = None
    vm: _Layer | None = None
    service: _Layer | None = None
    rejuvenation: _Rejuvenation = _Rejuvenation()
    standby: _Standby = _Standby(replicas=0)


@dataclass(frozen=True)
class Plan:
    title: str
    model: Model
    rates: dict[str, Rates]

    @property
    def draws(self) -> dict[str, Floats]:
        return {
            f"{mode}.{key}": time.draws
            for mode, rates in self.rates.items()
            for key, time in (("mttf_h", rates.mttf_h), ("mttr_h", rates.mttr_h))
            if time.draws is not None
        }


def read(path: Path, sources: Sources) -> Plan:
    file = read_toml(path, _File, VERSION)
    reader = _Reader(sources)
    try:
        return Plan(file.title or path.stem, reader.model(file), reader.rates)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _within(value: float, key: str, low: float, high: float) -> float:
    if not low <= value <= high:
        raise InputError(f"{key} must be from {low:g} to {high:g}, not {value:g}")
    return value


def _position(layers: tuple[Layer, ...], name: str, table: str) -> int:
    names = [layer.name for layer in layers]
    if name not in names:
        raise InputError(f"{table}.layer is {name}, but the file has only {', '.join(names)}")
    return names.index(name)


@dataclass
class _Reader:
    sources: Sources
    inputs: dict[str, float] = field(default_factory=dict)
    rates: dict[str, Rates] = field(default_factory=dict)

    def model(self, file: _File) -> Model:
        tables = ((name, getattr(file, name)) for name in LAYERS)
        layers = tuple(self._layer(name, table) for name, table in tables if table is not None)
        if not layers:
            raise InputError(f"give at least one layer: [{'], ['.join(LAYERS)}]")
        model = Model(layers, self.inputs)
        model = self._standby(self._rejuvenation(model, file.rejuvenation), file.standby)
        if missing := model.missing():
            alarms = model.triggered("cold").missing()
            what = "a false alarm" if alarms else f"{model.strategy} rejuvenation"
            raise InputError(f"{what} needs {', '.join(alarms or missing)}")
        return model

    def _times(self, name: str, table: Table, *keys: str) -> None:
        for key in keys:
            if (value := getattr(table, key)) is not None:
                self.inputs[f"{name}.{key}"] = check_hours(value, f"{name}.{key}")

    def _number(self, key: str, value: float, high: float) -> None:
        self.inputs[key] = _within(value, key, 0, high)

    def _layer(self, name: str, table: _Layer) -> Layer:
        if len(table.modes) > _MAX_MODES:
            raise InputError(f"{name} has more than {_MAX_MODES} modes")
        modes: dict[str, _Mode] = {name: table} if table.says_anything or not table.modes else {}
        if not modes and table.aged_factor is not None:
            raise InputError(f"{name} fails only by its modes, so give aged_factor in those")
        modes |= {f"{name}.{mode}": given for mode, given in table.modes.items()}
        for mode, given in modes.items():
            if given.mttr_h == math.inf:
                raise InputError(f"{mode}: with mttr_h = inf it never recovers")
            self.rates[mode] = rates = self.sources.rates(mode, given)
            self.inputs[f"{mode}.mttf_h"] = rates.mttf_h.value
            self.inputs[f"{mode}.mttr_h"] = rates.mttr_h.value
            if given.aged_factor is not None:
                if table.ageing_h is None:
                    raise InputError(f"{mode}.aged_factor needs {name}.ageing_h")
                self._number(f"{mode}.aged_factor", given.aged_factor, _MAX_FACTOR)
        self._times(name, table, "ageing_h", "restart_s", "suspend_s", "resume_s", "migrate_s")
        if table.ageing_h is None:
            for key in ("aged_loss", "stages"):
                if getattr(table, key) is not None:
                    raise InputError(f"{name}.{key} needs {name}.ageing_h")
            return Layer(name, tuple(modes))
        self._number(f"{name}.aged_loss", table.aged_loss or 0.0, 1)
        stages = 1 if table.stages is None else table.stages
        return Layer(name, tuple(modes), int(_within(stages, f"{name}.stages", 1, _MAX_STAGES)))

    def _rejuvenation(self, model: Model, table: _Rejuvenation) -> Model:
        layers = model.layers
        name = table.layer or next((each for each in layers if each.stages), layers[-1]).name
        layer = _position(layers, name, "rejuvenation")
        if table.strategy != "cold" and layer == len(layers) - 1:
            raise InputError(
                f'strategy = "{table.strategy}" keeps the layers above {name}, and there are none'
            )
        self._times("rejuvenation", table, "interval_h", "detect_s")
        if table.threshold is not None and not 0 < table.threshold < 1:
            raise InputError(
                f"rejuvenation.threshold must lie between 0 and 1, not {table.threshold:g}"
            )
        model = replace(
            model, rejuvenated=layer, strategy=table.strategy, threshold=table.threshold
        )
        if table.strategy != "cold" and not model.rejuvenates:
            self.sources.note("Without interval_h or a threshold, nothing is rejuvenated.")
        return model

    def _standby(self, model: Model, table: _Standby) -> Model:
        names = [layer.name for layer in model.layers]
        name = table.layer or ("vm" if "vm" in names else names[0])
        self._times("standby", table, *(f"{kind}_switch_s" for kind in KINDS), "manual_h")
        self._number("standby.dormancy", table.dormancy, 1)
        self._number("standby.coverage", table.coverage, 1)
        self._number("standby.false_alarms_per_h", table.false_alarms_per_h, _MAX_FACTOR)
        if not 0 <= table.replicas <= _MAX_REPLICAS:
            why = "too many states: " * (table.replicas > 0)
            raise InputError(f"{why}standby.replicas must be from 0 to {_MAX_REPLICAS}")
        layer = _position(model.layers, name, "standby")
        return replace(model, replicated=layer, kind=table.kind, replicas=table.replicas)
