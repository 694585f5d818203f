"""What a service is made of. Its numbers are kept apart, by name, so that any can be varied."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal, get_args

from vsmgw.planning.service.model import wear

Strategy = Literal["cold", "warm", "migrate"]
StandbyKind = Literal["cold", "warm", "hot"]
STRATEGIES: tuple[Strategy, ...] = get_args(Strategy)
STANDBY_KINDS: tuple[StandbyKind, ...] = get_args(StandbyKind)
# The names of two inputs that can change which states there are.
INTERVAL = "rejuvenation.interval_h"
COVERAGE = "standby.coverage"


@dataclass(frozen=True)
class Layer:
    """One level of a service, such as its VM. When it fails, all layers above it go down too."""

    name: str
    # The ways in which it fails. Each is the prefix of inputs such as `vm.mttf_h`.
    modes: tuple[str, ...]
    # The steps in which it ages. With none, it does not age.
    stages: int = 0
    # The modes whose ageing was measured. They have a `shape` and a `scale_h`, and need no stages.
    wearing: tuple[str, ...] = ()

    @property
    def ages(self) -> bool:
        return bool(self.stages or self.wearing)


@dataclass(frozen=True)
class ServiceModel:
    """A service's layers, from the bottom up, with its rejuvenation and its standby replicas."""

    layers: tuple[Layer, ...]
    # By the table and key of the file, such as `vm.restart_s`.
    inputs: Mapping[str, float]
    # The index of the lowest layer that is rejuvenated.
    rejuvenated: int = 0
    strategy: Strategy = "cold"
    threshold: float | None = None
    # The index of the lowest layer that each replica has of its own.
    replicated: int = 0
    standby_kind: StandbyKind = "warm"
    replicas: int = 0

    @property
    def interval_h(self) -> float | None:
        return self.inputs.get(INTERVAL)

    @property
    def rejuvenates(self) -> bool:
        return self.interval_h is not None or self.threshold is not None

    @property
    def hands_over(self) -> bool:
        """Whether a replica takes over in a rejuvenation. The old copy then restarts cold."""
        is_replicated = bool(self.replicas) and self.rejuvenated >= self.replicated
        return is_replicated and self.strategy != "migrate"

    @property
    def switch_h(self) -> float:
        """How long a replica takes to take over."""
        return self.hours(f"standby.{self.standby_kind}_switch_s")

    def hours(self, key: str) -> float:
        return self.inputs[key] / (3600 if key.endswith("_s") else 1)

    def failures_per_h(self, layer: int, mode: str) -> float:
        """Before any `aged_factor`. With measured ageing, it depends on the timer."""
        if mode not in self.layers[layer].wearing:
            return 1 / self.inputs[f"{mode}.mttf_h"]
        shape = self.inputs[f"{mode}.shape"]
        scale_h = self.inputs[f"{mode}.scale_h"]
        interval_h = self.interval_h if self._timer_renews(layer) else None
        others = self.inputs[f"{mode}.other_failures_per_h"]
        return others + wear.failures_per_h(shape, scale_h, interval_h)

    def _timer_renews(self, layer: int) -> bool:
        strategy = "cold" if self.hands_over else self.strategy
        return layer in self.renewed(self.rejuvenated, strategy)

    def renewed(self, layer: int, strategy: Strategy) -> range:
        """Cold renews every layer from this one up, warm all but the top, migration this alone."""
        top = len(self.layers)
        return range(layer, {"cold": top, "warm": top - 1, "migrate": layer + 1}[strategy])

    def changed(self, inputs: Mapping[str, float]) -> "ServiceModel":
        return replace(self, inputs={**self.inputs, **inputs})

    def triggered(
        self, strategy: Strategy, interval_h: float | None = None, threshold: float | None = None
    ) -> "ServiceModel":
        """The same service with another rejuvenation. Without either trigger it has none."""
        inputs = {key: value for key, value in self.inputs.items() if key != INTERVAL}
        if interval_h:
            inputs[INTERVAL] = interval_h
        return replace(self, inputs=inputs, strategy=strategy, threshold=threshold)

    def loss(self, ages: tuple[int, ...]) -> float:
        """The share of performance lost. The layers' losses add up."""
        losses = (
            self.inputs[f"{layer.name}.aged_loss"] * age / layer.stages
            for layer, age in zip(self.layers, ages, strict=True)
            if age
        )
        return min(1.0, sum(losses))

    def pause(self, layer: int, strategy: Strategy) -> list[str]:
        """The inputs whose sum is the outage of one rejuvenation."""
        own, *above = (each.name for each in self.layers[layer:])
        if strategy == "migrate":
            # There and back.
            return [f"{name}.migrate_s" for name in above] * 2
        steps = ("suspend_s", "resume_s") if strategy == "warm" else ("restart_s",)
        return [f"{own}.restart_s", *(f"{name}.{step}" for name in above for step in steps)]

    def pause_h(self, layer: int, strategy: Strategy) -> float:
        return sum(map(self.hours, self.pause(layer, strategy)))

    def missing(self) -> list[str]:
        """The inputs that its rejuvenation and its false alarms need, and that it lacks."""
        needed = self.pause(self.rejuvenated, self.strategy) if self.rejuvenates else []
        if self.rejuvenates and self.hands_over:
            needed += self.pause(self.rejuvenated, "cold")
        if self.threshold is not None:
            # A threshold may also restart a higher layer alone, if only that one has aged.
            for layer in range(self.rejuvenated + 1, len(self.layers)):
                if self.layers[layer].stages:
                    needed += self.pause(layer, "cold")
        if self.replicas and self.inputs["standby.false_alarms_per_h"]:
            needed += self.pause(self.replicated, "cold")
        return [key for key in dict.fromkeys(needed) if key not in self.inputs]
