"""What a service is made of. Its numbers are kept apart, by name, so that any can be varied."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal, get_args

Strategy = Literal["cold", "warm", "migrate"]
Kind = Literal["cold", "warm", "hot"]
STRATEGIES: tuple[Strategy, ...] = get_args(Strategy)
KINDS: tuple[Kind, ...] = get_args(Kind)
INTERVAL, COVERAGE = "rejuvenation.interval_h", "standby.coverage"


@dataclass(frozen=True)
class Layer:
    """`modes` are the ways it fails, as prefixes of inputs. With no stages it does not age."""

    name: str
    modes: tuple[str, ...]
    stages: int = 0


@dataclass(frozen=True)
class Model:
    """Layers go from the bottom up, and `rejuvenated` and `replicated` count them."""

    layers: tuple[Layer, ...]
    inputs: Mapping[str, float]
    rejuvenated: int = 0
    strategy: Strategy = "cold"
    threshold: float | None = None
    replicated: int = 0
    kind: Kind = "warm"
    replicas: int = 0

    @property
    def interval_h(self) -> float | None:
        return self.inputs.get(INTERVAL)

    @property
    def rejuvenates(self) -> bool:
        return self.interval_h is not None or self.threshold is not None

    def hours(self, key: str) -> float:
        return self.inputs[key] / (3600 if key.endswith("_s") else 1)

    def changed(self, inputs: Mapping[str, float]) -> "Model":
        return replace(self, inputs={**self.inputs, **inputs})

    def triggered(
        self, strategy: Strategy, interval_h: float | None = None, threshold: float | None = None
    ) -> "Model":
        inputs = {key: value for key, value in self.inputs.items() if key != INTERVAL}
        inputs |= {INTERVAL: interval_h} if interval_h else {}
        return replace(self, inputs=inputs, strategy=strategy, threshold=threshold)

    def loss(self, ages: tuple[int, ...]) -> float:
        """The share of performance lost. The layers' losses add up."""
        aged = ((layer, age) for layer, age in zip(self.layers, ages, strict=True) if age)
        return min(1.0, sum(self.inputs[f"{x.name}.aged_loss"] * age / x.stages for x, age in aged))

    def pause(self, layer: int, strategy: Strategy) -> list[str]:
        """The inputs whose sum is the outage of one rejuvenation."""
        own, *above = (each.name for each in self.layers[layer:])
        if strategy == "migrate":
            # There and back.
            return [f"{name}.migrate_s" for name in above] * 2
        steps = ("suspend_s", "resume_s") if strategy == "warm" else ("restart_s",)
        return [f"{own}.restart_s", *(f"{name}.{step}" for name in above for step in steps)]

    def missing(self) -> list[str]:
        """The inputs that its rejuvenation and its false alarms need, and that it lacks."""
        needed = self.pause(self.rejuvenated, self.strategy) if self.rejuvenates else []
        if self.rejuvenates and self.replicas and self.rejuvenated >= self.replicated:
            needed += self.pause(self.rejuvenated, "cold") * (self.strategy != "migrate")
        if self.threshold is not None:
            for layer in range(self.rejuvenated + 1, len(self.layers)):
                needed += self.pause(layer, "cold") * bool(self.layers[layer].stages)
        if self.replicas and self.inputs["standby.false_alarms_per_h"]:
            needed += self.pause(self.replicated, "cold")
        return [key for key in dict.fromkeys(needed) if key not in self.inputs]
