"""Reads a service's TOML file into a model."""

import math
from dataclasses import dataclass, field, replace
from pathlib import Path

from vsmgw.errors import InputError
from vsmgw.planning.files import VERSION, check_hours, errors_about
from vsmgw.planning.service.model.model import Layer, ServiceModel
from vsmgw.planning.service.schema import measured_ageing
from vsmgw.planning.service.schema.tables import (
    LayerTable,
    ModeTable,
    RejuvenationTable,
    ServiceFile,
    StandbyTable,
)
from vsmgw.planning.sources import Sources
from vsmgw.planning.uncertainty import Rates, Uncertain
from vsmgw.reliability.data import Floats
from vsmgw.tomlfile import read_toml

_MAX_STAGES = 100
_MAX_REPLICAS = 20
_MAX_MODES = 20
_MAX_FACTOR = 1e6


@dataclass(frozen=True)
class ServicePlan:
    """A checked file. The model has the best value of each time, and `rates` its uncertainty."""

    title: str
    model: ServiceModel
    rates: dict[str, Rates]
    # The draws of each uncertain input, by the input's name.
    draws: dict[str, Floats]
    # What each mode's log or fit says about ageing, in words.
    ageing: dict[str, str]
    caveats: tuple[str, ...]


def read_plan(path: Path, sources: Sources) -> ServicePlan:
    file = read_toml(path, ServiceFile, VERSION)
    reader = _ModelReader(sources.beside(path))
    with errors_about(path):
        model = reader.model(file)
    caveats = tuple(dict.fromkeys(reader.caveats))
    title = file.title or path.stem
    return ServicePlan(title, model, reader.rates, reader.draws, reader.ageing, caveats)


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
class _ModelReader:
    """Checks a file's tables, and collects their numbers as the model's named inputs."""

    sources: Sources
    inputs: dict[str, float] = field(default_factory=dict)
    rates: dict[str, Rates] = field(default_factory=dict)
    draws: dict[str, Floats] = field(default_factory=dict)
    ageing: dict[str, str] = field(default_factory=dict)
    caveats: list[str] = field(default_factory=list)

    def model(self, file: ServiceFile) -> ServiceModel:
        tables = file.layers.items()
        layers = tuple(self._layer(name, table) for name, table in tables if table is not None)
        if not layers:
            raise InputError(f"give at least one layer: [{'], ['.join(file.layers)}]")
        model = ServiceModel(layers, self.inputs)
        model = self._rejuvenation(model, file.rejuvenation)
        model = self._standby(model, file.standby)
        if missing := model.missing():
            alarms = model.triggered("cold").missing()
            what = "a false alarm" if alarms else f"{model.strategy} rejuvenation"
            raise InputError(f"{what} needs {', '.join(alarms or missing)}")
        if model.replicas and any(layer.wearing for layer in layers[model.replicated :]):
            self.sources.note("Copies that start together age together, so stagger their restarts.")
        return model

    def _uncertain(self, key: str, figure: Uncertain) -> None:
        self.inputs[key] = figure.value
        if figure.draws is not None:
            self.draws[key] = figure.draws

    def _mode(self, mode: str, table: ModeTable) -> bool:
        """Collects one way to fail. True if its ageing is the measured one."""
        if table.mttr_h == math.inf:
            raise InputError(f"{mode}: with mttr_h = inf it never recovers")
        rates = self.sources.rates(mode, table)
        self.rates[mode] = rates
        self.caveats += rates.caveats
        self._uncertain(f"{mode}.mttf_h", rates.mttf_h)
        self._uncertain(f"{mode}.mttr_h", rates.mttr_h)
        if table.log or table.fit:
            self.ageing[mode] = measured_ageing.describe(table, rates.ageing)
        ageing = rates.ageing
        if ageing is None or not ageing.rises or table.aged_factor is not None:
            return False
        self._uncertain(f"{mode}.shape", ageing.shape)
        self._uncertain(f"{mode}.scale_h", ageing.scale_h)
        self.inputs[f"{mode}.other_failures_per_h"] = ageing.other_failures_per_h
        if not ageing.weibull_fits:
            self.caveats.append(f"{mode}: {measured_ageing.MISFIT}")
            self.sources.caveat(self.caveats[-1])
        return True

    def _times(self, table: str, **times: float | None) -> None:
        for key, value in times.items():
            if value is not None:
                self.inputs[f"{table}.{key}"] = check_hours(value, f"{table}.{key}")

    def _number(self, key: str, value: float, high: float) -> None:
        self.inputs[key] = _within(value, key, 0, high)

    def _layer(self, name: str, table: LayerTable) -> Layer:
        if len(table.modes) > _MAX_MODES:
            raise InputError(f"{name} has more than {_MAX_MODES} modes")
        modes: dict[str, ModeTable] = {}
        if table.rate_keys or not table.modes:
            modes[name] = table
        elif table.aged_factor is not None:
            raise InputError(f"{name} fails only by its modes, so give aged_factor in those")
        modes |= {f"{name}.{mode}": given for mode, given in table.modes.items()}
        wearing = []
        for mode, given in modes.items():
            if self._mode(mode, given):
                wearing.append(mode)
            if given.aged_factor is not None:
                if table.ageing_h is None:
                    raise InputError(f"{mode}.aged_factor needs {name}.ageing_h")
                self._number(f"{mode}.aged_factor", given.aged_factor, _MAX_FACTOR)
        self._times(
            name,
            ageing_h=table.ageing_h,
            restart_s=table.restart_s,
            suspend_s=table.suspend_s,
            resume_s=table.resume_s,
            migrate_s=table.migrate_s,
        )
        if table.ageing_h is None:
            for key, value in (("aged_loss", table.aged_loss), ("stages", table.stages)):
                if value is not None:
                    raise InputError(f"{name}.{key} needs {name}.ageing_h")
            return Layer(name, tuple(modes), wearing=tuple(wearing))
        self._number(f"{name}.aged_loss", table.aged_loss or 0.0, 1)
        stages = 1 if table.stages is None else table.stages
        _within(stages, f"{name}.stages", 1, _MAX_STAGES)
        return Layer(name, tuple(modes), stages, tuple(wearing))

    def _rejuvenation(self, model: ServiceModel, table: RejuvenationTable) -> ServiceModel:
        layers = model.layers
        # By default the lowest layer that ages, or else the top one.
        default = next((each for each in layers if each.ages), layers[-1])
        name = table.layer or default.name
        layer = _position(layers, name, "rejuvenation")
        if table.strategy != "cold" and layer == len(layers) - 1:
            raise InputError(
                f'strategy = "{table.strategy}" keeps the layers above {name}, and there are none'
            )
        self._times("rejuvenation", interval_h=table.interval_h, detect_s=table.detect_s)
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

    def _standby(self, model: ServiceModel, table: StandbyTable) -> ServiceModel:
        names = [layer.name for layer in model.layers]
        name = table.layer or ("vm" if "vm" in names else names[0])
        self._times(
            "standby",
            cold_switch_s=table.cold_switch_s,
            warm_switch_s=table.warm_switch_s,
            hot_switch_s=table.hot_switch_s,
            manual_h=table.manual_h,
        )
        self._number("standby.dormancy", table.dormancy, 1)
        self._number("standby.coverage", table.coverage, 1)
        self._number("standby.false_alarms_per_h", table.false_alarms_per_h, _MAX_FACTOR)
        if not 0 <= table.replicas <= _MAX_REPLICAS:
            why = "too many states: " if table.replicas > 0 else ""
            raise InputError(f"{why}standby.replicas must be from 0 to {_MAX_REPLICAS}")
        layer = _position(model.layers, name, "standby")
        return replace(model, replicated=layer, standby_kind=table.kind, replicas=table.replicas)
