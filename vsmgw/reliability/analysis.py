"""The whole analysis: the growth models, what was observed, and one verdict."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from importlib import import_module
from typing import Any

from vsmgw.errors import InputError
from vsmgw.reliability import caveats, frames
from vsmgw.reliability.ageing import Ageing, ageing
from vsmgw.reliability.answers import Answers, Moment, Question, Verdict, predict
from vsmgw.reliability.curve import Curve
from vsmgw.reliability.data import FailureData
from vsmgw.reliability.demonstration import demonstration_plans
from vsmgw.reliability.fitting import Method, fit_model
from vsmgw.reliability.growth import Growth, study_growth
from vsmgw.reliability.growth_warnings import about_data
from vsmgw.reliability.json_values import Json
from vsmgw.reliability.mcf import MeanCumulative, mean_cumulative
from vsmgw.reliability.observed import Observed, by_host, by_kind, observe
from vsmgw.reliability.releases import Release, releases, running_part
from vsmgw.reliability.verdict import findings, warnings_for
from vsmgw.reliability.verdict.evidence import Evidence, Finding
from vsmgw.reliability.verdict.requirement import Requirement, worst
from vsmgw.report.wording import count


@dataclass(frozen=True, eq=False, repr=False)
class Analysis(Growth):
    """Everything that `analyse` finds out about one set of failures."""

    verdict: Verdict = "undecided"
    # Why, in plain words. For "undecided", each says what would decide it.
    reasons: tuple[str, ...] = ()
    # What makes the record unfit to plan with, whatever is required.
    caveats: tuple[str, ...] = ()
    observed: Observed = field(default_factory=Observed)
    requirement: Requirement | None = None
    versions: tuple[Release, ...] = ()
    hosts: dict[str, Observed] = field(default_factory=dict)
    kinds: dict[str, Observed] = field(default_factory=dict)
    mcf: MeanCumulative | None = None
    ageing: Ageing | None = None
    # The release from which alone the answers come, since it is unlike the record before it.
    answering_release: Release | None = None
    # The log's other components, each judged on its own.
    others: tuple["Analysis", ...] = ()

    def __repr__(self) -> str:
        mttf = f"{self.answers.now.mttf.describe()} {self.data.unit}".strip()
        return f"<Analysis of {count(self.data.n, 'failure')}: {self.verdict}, MTTF now {mttf}>"

    @property
    def component(self) -> str:
        """Whose failures these are, if they come from a failure log."""
        return self.data.fleet.component if self.data.fleet else ""

    def to_json(self) -> Json:
        """What `vsmgw fit --json` prints, as plain dicts, lists and finite numbers."""
        confidence = self.confidence
        return {
            **self._judgement_json(),
            "caveats": list(self.caveats),
            **super().to_json(),
            "versions": [release.to_json(confidence) for release in self.versions],
            "hosts": [
                {"host": name, **each.to_json(confidence)} for name, each in self.hosts.items()
            ],
            "kinds": [
                {"kind": name, **each.to_json(confidence)} for name, each in self.kinds.items()
            ],
            "other_components": [other._judgement_json() for other in self.others],
            "mcf": self.mcf.to_json() if self.mcf else None,
            "ageing": self.ageing.to_json() if self.ageing else None,
            "test_time": demonstration_plans(self.answers.target_intensity, confidence),
        }

    def _judgement_json(self) -> Json:
        return {
            "verdict": self.verdict,
            "reasons": list(self.reasons),
            "component": self.component or None,
            "observed": self.observed.to_json(self.confidence),
        }

    def to_columns(self, table: str = "models") -> dict[str, list[Any]]:
        """One table as a dict of columns, from which any library makes a DataFrame.

        The tables are models, predictions, versions, hosts, kinds, mcf, ageing and test_time.
        """
        return frames.columns(self.to_json(), table)

    def to_frame(self, table: str = "models") -> Any:
        """One of the tables of `to_columns` as a pandas DataFrame."""
        try:
            pandas = import_module("pandas")
        except ImportError:
            raise InputError("to_frame needs pandas: install it, or use to_columns") from None
        return pandas.DataFrame(self.to_columns(table))


def analyse(
    data: FailureData,
    *,
    method: Method = "mle",
    confidence: float = 0.95,
    question: Question | None = None,
    model: str | Curve | None = None,
    progress: Callable[[str], None] = lambda _: None,
) -> Analysis:
    """Fit and check every model, answer the question, and judge the requirement.

    `model` names one model to answer with, or is a curve with given parameters.
    `progress` is called with each model's title before its turn.
    """
    asked = question or Question()
    question = _for_events(_with_borrowed_mttr(asked, data, data.others), data)
    growth = study_growth(
        data,
        method=method,
        confidence=confidence,
        question=question,
        model=model,
        progress=progress,
    )
    evidence = _gather(growth, question)
    others = tuple(
        analyse(
            other, confidence=confidence, question=_for_other(asked, other, data), progress=progress
        )
        for other in data.others
    )
    found = findings(evidence) + [finding for other in others for finding in _findings_of(other)]
    verdict = worst(finding.verdict for finding in found)

    release = _unlike_the_rest(evidence) if model is None else None
    if release:
        growth = _answered_by(release, growth, question)
    growth = replace(
        growth,
        answers=_capped(growth.answers, verdict) if model else _judged(growth.answers, verdict),
        predictions={name: _capped(each, verdict) for name, each in growth.predictions.items()},
        warnings=(*warnings_for(evidence), *growth.warnings),
    )
    fleet = data.fleet
    mttr = evidence.requirement.mean_repair
    return Analysis(
        **vars(growth),
        verdict=verdict,
        reasons=tuple(finding.reason for finding in found if finding.verdict == verdict),
        caveats=tuple(filter(None, [*caveats.caveats(data), growth.misfit])),
        observed=evidence.observed,
        requirement=evidence.requirement,
        versions=evidence.releases,
        hosts=by_host(fleet, mttr) if fleet else {},
        kinds=by_kind(fleet, mttr) if fleet else {},
        mcf=mean_cumulative(fleet, confidence) if fleet else None,
        ageing=ageing(fleet, confidence) if fleet else None,
        answering_release=release,
        others=others,
    )


def _for_events(question: Question, data: FailureData) -> Question:
    """A given MTTR and target are those of one host, but one failure may take down several."""
    hosts = observe(data).hosts_per_failure
    mttr = question.mttr and question.mttr * hosts
    target = question.target_intensity and question.target_intensity / hosts
    return replace(question, mttr=mttr, target_intensity=target)


def _for_other(question: Question, other: FailureData, first: FailureData) -> Question:
    """Another component must meet the same requirement, on its own clock."""
    question = replace(question, at=None, horizon=None, mission=None)
    return _with_borrowed_mttr(question, other, [first, *first.others])


def _with_borrowed_mttr(
    question: Question, data: FailureData, lenders: Iterable[FailureData]
) -> Question:
    """A component that never needed a repair is judged by those of another."""
    lender = next((each for each in lenders if each.repairs.any()), None)
    if question.mttr or data.repairs.any() or lender is None:
        return question
    return replace(question, mttr=float(lender.repairs.mean()))


def _gather(growth: Growth, question: Question) -> Evidence:
    """The verdict goes by all models, so that no choice of one can overrule the record."""
    data = growth.data
    assert growth.default_answers
    requirement = Requirement.of(question, growth.default_answers, data.unit)
    requirement = replace(requirement, hosts_per_failure=observe(data).hosts_per_failure)
    # A host or a release without repair times of its own has the record's.
    mttr = requirement.mean_repair
    return Evidence(
        growth=replace(growth, answers=growth.default_answers),
        requirement=requirement,
        observed=observe(data, mttr),
        releases=releases(data.fleet, growth.confidence, mttr) if data.fleet else (),
        hosts=by_host(running_part(data.fleet), mttr) if data.fleet else {},
    )


def _findings_of(other: Analysis) -> Iterator[Finding]:
    assert other.requirement
    if other.requirement.allowed_rate is None and not other.caveats:
        # No component has a repair time then, and the first says so.
        return
    for reason in other.reasons:
        yield Finding(other.verdict, f"{other.component.capitalize()}: {reason}")


def _unlike_the_rest(evidence: Evidence) -> Release | None:
    """The running release that fails most, if a curve through all releases misdescribes it."""
    growth = evidence.growth
    running = [release for release in evidence.running if release.observed.up_time]
    if not running or len(evidence.releases) == 1:
        return None
    release = max(running, key=lambda each: each.observed.failures / each.observed.up_time)
    rate = release.observed.rate(growth.confidence)
    modelled = growth.answers.now.intensity.value or 0
    is_within = (rate.low or 0) <= modelled <= (rate.high or 0)
    # Within a release that is wearing out, its average would be too kind.
    is_wearing_out = growth.trend.verdict == "worsening" and modelled > (rate.high or 0)
    if is_wearing_out and release.observed.failures > growth.data.n / 2:
        return None
    differs = release.rate_differs or release.repairs_differ
    return release if differs or not is_within else None


def _answered_by(release: Release, growth: Growth, question: Question) -> Growth:
    """With answers at the release's constant rate, on the clock of the whole record."""
    observed = release.observed
    own = FailureData.from_counts([observed.up_time], [observed.failures])
    fit = fit_model(own, "constant", confidence=growth.confidence)
    repairs = observed.repairs if observed.repairs.any() else growth.data.repairs
    clock = FailureData.from_times([], growth.data.end, repairs=repairs)
    return replace(
        growth,
        answers=predict(fit, question, clock),
        recommended="constant",
        why=f"the running release, {release.version}, is unlike the record before it",
        # These doubts were about the answers that are replaced.
        misfit=None,
        holdout=None,
        warnings=tuple(about_data(own, None)),
    )


def _judged(answers: Answers, verdict: Verdict) -> Answers:
    """The answers with the one verdict as that for now."""
    capped = _capped(answers, verdict)
    if capped.now.verdict is None:
        return capped
    return replace(capped, now=replace(capped.now, verdict=verdict))


def _capped(answers: Answers, verdict: Verdict) -> Answers:
    """No model may say "met" of a record that is not."""

    def capped(moment: Moment) -> Moment:
        is_overruled = moment.verdict == "met" and verdict != "met"
        return replace(moment, verdict="undecided") if is_overruled else moment

    return replace(answers, now=capped(answers.now), later=capped(answers.later))
