"""The states of a service and the moves between them, as docs/plan-service.md words them."""

from collections.abc import Iterator
from typing import NamedTuple, cast

from vsmgw.planning.service.model.model import COVERAGE, STRATEGIES, Model, Strategy

# So that a threshold of 0.7 is met by a loss of 0.1 + 0.2.
_ROUNDING = 1e-12
# Outages in which no copy has the service. The first that comes back ends them.
_VACANT = {
    "switch": "switch-over",
    "handover": "rejuvenation, handing over",
    "uncovered": "failed switch-over",
    "waiting": "every replica down",
}


class Job(NamedTuple):
    """`kind` is "repair", a strategy or one of `_VACANT`. Layers below `layer` keep running."""

    kind: str
    layer: int
    mode: str = ""


class State(NamedTuple):
    ages: tuple[int, ...]
    outage: Job | None = None
    # What the copies that are out of service wait for. Sorted, as copies are alike.
    away: tuple[Job, ...] = ()


class Event(NamedTuple):
    """Names a rate, so that a chain is explored once and solved for many inputs."""

    kind: str
    job: Job
    age: int = 0
    # Of a failure that calls for a switch-over: whether that works.
    covered: bool | None = None


Move = tuple[Event, State]


def rate(model: Model, event: Event) -> float:
    inputs, job, layer = model.inputs, event.job, model.layers[event.job.layer]
    share = 1.0
    if event.covered is not None:
        share = inputs[COVERAGE] if event.covered else 1 - inputs[COVERAGE]
    match event.kind:
        case "age":
            return layer.stages / inputs[f"{layer.name}.ageing_h"]
        case "fail":
            worn = event.age / (layer.stages or 1)
            factor = 1 - worn + worn * inputs.get(f"{job.mode}.aged_factor", 1.0)
            return share * factor / inputs[f"{job.mode}.mttf_h"]
        case "spare fails":
            dormancy = {"cold": 0.0, "warm": inputs["standby.dormancy"], "hot": 1.0}[model.kind]
            return dormancy / inputs[f"{job.mode}.mttf_h"]
        case "false alarm":
            return share * inputs["standby.false_alarms_per_h"]
        case "detect":
            return 1 / model.hours("rejuvenation.detect_s")
    return _end_rate(model, job)


def _end_rate(model: Model, job: Job) -> float:
    match job.kind:
        case "repair":
            return 1 / model.inputs[f"{job.mode}.mttr_h"]
        case "switch" | "handover":
            return 1 / model.hours(f"standby.{model.kind}_switch_s")
        case "uncovered" if "standby.manual_h" in model.inputs:
            return 1 / model.inputs["standby.manual_h"]
        case "uncovered" | "waiting":
            return 0.0
    return 1 / sum(map(model.hours, model.pause(job.layer, cast(Strategy, job.kind))))


def cause(model: Model, outage: Job) -> str:
    if outage.kind in STRATEGIES:
        return f"rejuvenation of {model.layers[outage.layer].name}"
    return _VACANT.get(outage.kind, outage.mode)


def moves(model: Model, state: State) -> Iterator[Move]:
    ages, outage, away = state
    for index, layer in enumerate(model.layers[: outage.layer if outage else None]):
        if ages[index] < layer.stages:
            older = (*ages[:index], ages[index] + 1, *ages[index + 1 :])
            yield Event("age", Job("", index)), State(older, outage, away)
        for mode in layer.modes:
            yield from _fail(model, state, Event("fail", Job("repair", index, mode), ages[index]))
    if outage:
        yield Event("end", outage), State(ages, None, away)
    elif (due := _due(model, ages)) is not None:
        yield Event("detect", Job("", due)), _rejuvenate(model, state, due)
    if model.replicas:
        yield from _spares(model, state)


def tick(model: Model, state: State) -> State:
    """What the timer does. It passes over a service that is down."""
    return state if state.outage else _rejuvenate(model, state, model.rejuvenated)


def _due(model: Model, ages: tuple[int, ...]) -> int | None:
    if model.threshold is None or 1 - model.loss(ages) > model.threshold + _ROUNDING:
        return None
    return next((i for i in range(model.rejuvenated, len(ages)) if ages[i]), None)


def _fresh(ages: tuple[int, ...], start: int, stop: int | None = None) -> tuple[int, ...]:
    renewed = range(len(ages))[start:stop]
    return tuple(0 if index in renewed else age for index, age in enumerate(ages))


def _leave(model: Model, state: State, job: Job, outage: str) -> State:
    away = tuple(sorted((*state.away, job)))
    return State(_fresh(state.ages, model.replicated), Job(outage, model.replicated), away)


def _fail(model: Model, state: State, event: Event) -> Iterator[Move]:
    job = event.job
    if not model.replicas or job.layer < model.replicated:
        yield event, State(_fresh(state.ages, job.layer), job)
    elif len(state.away) == model.replicas:
        yield event, _leave(model, state, job, "waiting")
    else:
        yield event._replace(covered=True), _leave(model, state, job, "switch")
        yield event._replace(covered=False), _leave(model, state, job, "uncovered")


def _rejuvenate(model: Model, state: State, layer: int) -> State:
    strategy = model.strategy if layer == model.rejuvenated else "cold"
    if strategy != "migrate" and layer >= model.replicated and len(state.away) < model.replicas:
        return _leave(model, state, Job("cold", layer), "handover")
    stop = {"cold": None, "warm": -1, "migrate": layer + 1}[strategy]
    return State(_fresh(state.ages, layer, stop), Job(strategy, layer), state.away)


def _spares(model: Model, state: State) -> Iterator[Move]:
    ages, outage, away = state
    after = None if outage and outage.kind in _VACANT else outage
    for index, job in enumerate(away):
        yield Event("end", job), State(ages, after, away[:index] + away[index + 1 :])
    ready = model.replicas - len(away)
    if ready <= 0 or (outage and outage.layer < model.replicated):
        return
    for index in range(model.replicated, len(ages)):
        for mode in model.layers[index].modes:
            job = Job("repair", index, mode)
            move = Event("spare fails", job), State(ages, outage, tuple(sorted((*away, job))))
            yield from [move] * ready
    if not outage:
        yield from _fail(model, state, Event("false alarm", Job("cold", model.replicated)))
