"""What a run of the operations campaign did and found."""

from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

import msgspec

from loadtests.load.checker import Verdict
from loadtests.operations.bills import Bill
from loadtests.operations.tariff import Tariff
from loadtests.operations.truth import Truth
from loadtests.scenario_schema import StepName
from vsmgw.failurelog import UNKNOWN_LABEL, Component, FailureKind
from vsmgw.metering.periods import Period


class Finding(NamedTuple):
    """A real failure. It starts when it is detected, unless an earlier time is known."""

    kind: FailureKind
    detail: str
    gateways: int
    component: Component
    start: datetime
    detected: datetime
    recovered: datetime | None = None


class TakenStep(NamedTuple):
    """A step, with the simulated time at which it began and what came of it."""

    name: StepName
    simulated_us: int
    began: datetime
    ended: datetime
    effect: str


class OperationsResult(msgspec.Struct, kw_only=True):
    """All that one run gave."""

    tariff: Tariff
    truths: list[Truth]
    label: str = UNKNOWN_LABEL
    steps: list[TakenStep] = []
    bills: list[Bill] = []
    verdict: Verdict = msgspec.field(default_factory=Verdict)
    lost_from_journal: int = 0
    future_results: int = 0
    # Readings without a time of their own that got a wrong one, and no flag.
    misdated: int = 0
    findings: list[Finding] = []


class Stage(NamedTuple):
    """A part of the simulated weeks, and when the meters sent it."""

    simulated: Period
    began: datetime
    ended: datetime


def when_replayed(simulated_us: int, stages: Sequence[Stage]) -> datetime:
    """The true time at which the meters reached a simulated one."""
    for stage in stages:
        start_us, end_us = stage.simulated
        if simulated_us < end_us:
            share = max(simulated_us - start_us, 0) / (end_us - start_us)
            return stage.began + share * (stage.ended - stage.began)
    return stages[-1].ended


def blame(in_store: Verdict, in_journal: Verdict) -> Component:
    """Harm in the store is the concentrator's only if the host's journal has every reading right.

    A conflict is the host's all the same: it gave two readings one time.
    """
    return "concentrator" if in_journal.clean and not in_store.altered else "gateway"
