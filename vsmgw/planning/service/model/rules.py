"""The states of a service and the moves between them. docs/guides/plan/service.md has the rules.

A state holds the age of each layer of the serving copy, the outage if the service is down, and what
each copy that is out of service waits for. `moves` lists the events that can happen in a state, and
where each leads. It uses no rate, so that a chain is explored once and solved for many inputs;
`rate` then gives each event its rate.
"""

from collections.abc import Iterator
from typing import NamedTuple, cast

from vsmgw.planning.service.model.model import COVERAGE, STRATEGIES, ServiceModel, Strategy

# So that a threshold of 0.7 is met by a loss of 0.1 + 0.2.
_ROUNDING = 1e-12
# Outages in which no copy has the service. The first that comes back ends them.
_VACANT = {
    "switch": "switch-over",
    "handover": "rejuvenation, handing over",
    "uncovered": "failed switch-over",
    "waiting": "every replica down",
}


class Activity(NamedTuple):
    """What a copy waits for while it is down. The layers below `layer` keep running."""

    # "repair", a strategy of rejuvenation, or one of `_VACANT`. Empty if only the layer matters.
    kind: str
    layer: int
    mode: str = ""


class ServiceState(NamedTuple):
    ages: tuple[int, ...]
    outage: Activity | None = None
    # What the copies that are out of service wait for. Sorted, as copies are alike.
    away: tuple[Activity, ...] = ()


class Event(NamedTuple):
    """Something that happens at a rate, with all that the rate depends on."""

    # "age", "fail", "spare fails", "false alarm", "detect", or "end" for the end of the activity.
    kind: str
    activity: Activity
    age: int = 0
    # Of a failure that calls for a switch-over: whether that works.
    covered: bool | None = None


Move = tuple[Event, ServiceState]


def rate(model: ServiceModel, event: Event) -> float:
    """Per hour."""
    inputs = model.inputs
    activity = event.activity
    layer = model.layers[event.activity.layer]
    share = 1.0
    if event.covered is not None:
        share = inputs[COVERAGE] if event.covered else 1 - inputs[COVERAGE]
    match event.kind:
        case "age":
            return layer.stages / inputs[f"{layer.name}.ageing_h"]
        case "fail":
            worn = event.age / (layer.stages or 1)
            factor = 1 - worn + worn * inputs.get(f"{activity.mode}.aged_factor", 1.0)
            return share * factor * model.failures_per_h(activity.layer, activity.mode)
        case "spare fails":
            dormancy = {"cold": 0.0, "warm": inputs["standby.dormancy"], "hot": 1.0}
            return dormancy[model.standby_kind] * model.failures_per_h(
                activity.layer, activity.mode
            )
        case "false alarm":
            return share * inputs["standby.false_alarms_per_h"]
        case "detect":
            return 1 / model.hours("rejuvenation.detect_s")
    return _end_rate(model, activity)


def _end_rate(model: ServiceModel, activity: Activity) -> float:
    match activity.kind:
        case "repair":
            return 1 / model.inputs[f"{activity.mode}.mttr_h"]
        case "switch" | "handover":
            return 1 / model.switch_h
        case "uncovered" if "standby.manual_h" in model.inputs:
            return 1 / model.inputs["standby.manual_h"]
        case "uncovered" | "waiting":
            return 0.0
    return 1 / model.pause_h(activity.layer, cast(Strategy, activity.kind))


def cause(model: ServiceModel, outage: Activity) -> str:
    if outage.kind in STRATEGIES:
        return f"rejuvenation of {model.layers[outage.layer].name}"
    return _VACANT.get(outage.kind, outage.mode)


def moves(model: ServiceModel, state: ServiceState) -> Iterator[Move]:
    ages, outage, away = state
    running = model.layers[: outage.layer] if outage else model.layers
    for index, layer in enumerate(running):
        if ages[index] < layer.stages:
            older = (*ages[:index], ages[index] + 1, *ages[index + 1 :])
            yield Event("age", Activity("", index)), ServiceState(older, outage, away)
        for mode in layer.modes:
            failure = Event("fail", Activity("repair", index, mode), ages[index])
            yield from _fail(model, state, failure)
    if outage:
        yield Event("end", outage), ServiceState(ages, None, away)
    else:
        due = _layer_due(model, ages)
        if due is not None:
            yield Event("detect", Activity("", due)), _rejuvenate(model, state, due)
    if model.replicas:
        yield from _replica_moves(model, state)


def tick(model: ServiceModel, state: ServiceState) -> ServiceState:
    """What the timer does. It passes over a service that is down."""
    return state if state.outage else _rejuvenate(model, state, model.rejuvenated)


def _layer_due(model: ServiceModel, ages: tuple[int, ...]) -> int | None:
    """The lowest aged layer that rejuvenation reaches, once performance is at the threshold."""
    if model.threshold is None or 1 - model.loss(ages) > model.threshold + _ROUNDING:
        return None
    return next((i for i in range(model.rejuvenated, len(ages)) if ages[i]), None)


def _fresh(ages: tuple[int, ...], start: int, stop: int | None = None) -> tuple[int, ...]:
    """The ages, with the layers from `start` to `stop` as new."""
    renewed = range(len(ages))[start:stop]
    return tuple(0 if index in renewed else age for index, age in enumerate(ages))


def _take_out_of_service(
    model: ServiceModel, state: ServiceState, activity: Activity, outage: str
) -> ServiceState:
    """The serving copy leaves, and the one that will take over is fresh."""
    away = tuple(sorted((*state.away, activity)))
    return ServiceState(
        _fresh(state.ages, model.replicated), Activity(outage, model.replicated), away
    )


def _fail(model: ServiceModel, state: ServiceState, event: Event) -> Iterator[Move]:
    activity = event.activity
    if not model.replicas or activity.layer < model.replicated:
        yield event, ServiceState(_fresh(state.ages, activity.layer), activity)
    elif len(state.away) == model.replicas:
        yield event, _take_out_of_service(model, state, activity, "waiting")
    else:
        yield event._replace(covered=True), _take_out_of_service(model, state, activity, "switch")
        yield (
            event._replace(covered=False),
            _take_out_of_service(model, state, activity, "uncovered"),
        )


def _rejuvenate(model: ServiceModel, state: ServiceState, layer: int) -> ServiceState:
    strategy = model.strategy if layer == model.rejuvenated else "cold"
    has_ready_replica = layer >= model.replicated and len(state.away) < model.replicas
    if strategy != "migrate" and has_ready_replica:
        return _take_out_of_service(model, state, Activity("cold", layer), "handover")
    stop = model.renewed(layer, strategy).stop
    return ServiceState(_fresh(state.ages, layer, stop), Activity(strategy, layer), state.away)


def _replica_moves(model: ServiceModel, state: ServiceState) -> Iterator[Move]:
    ages, outage, away = state
    # A copy that comes back takes the service over if no other has it.
    after = None if outage and outage.kind in _VACANT else outage
    for index, activity in enumerate(away):
        yield Event("end", activity), ServiceState(ages, after, away[:index] + away[index + 1 :])
    ready = model.replicas - len(away)
    if ready <= 0 or (outage and outage.layer < model.replicated):
        return
    for index in range(model.replicated, len(ages)):
        for mode in model.layers[index].modes:
            activity = Activity("repair", index, mode)
            target = ServiceState(ages, outage, tuple(sorted((*away, activity))))
            # One move for each ready replica, whose rates add up.
            for _ in range(ready):
                yield Event("spare fails", activity), target
    if not outage:
        yield from _fail(model, state, Event("false alarm", Activity("cold", model.replicated)))
