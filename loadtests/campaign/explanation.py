"""A campaign in words for a newcomer, from its results.json.

"Passed" answers one question: did every reading come through? How reliable the site is, is another.
A soak test is run for that one, so its banner is green only if the fit's verdict is "met" too.
"""

from collections.abc import Iterator, Sequence

from loadtests.opening import Opening
from loadtests.testbed.interface import Figures
from loadtests.wording import least_mttf, number, percent
from vsmgw.report.wording import count

_HARMS = {
    "lost": "lost",
    "duplicated": "stored twice",
    "altered": "changed",
    "unexpected": "stored but never sent",
}
_SOAK_VERDICTS = {
    "met": (True, "The log also shows that the site meets the required availability."),
    "missed": (False, "But the log shows that the site is not reliable enough."),
    "undecided": (None, "But this run leaves undecided whether the site is reliable enough."),
}
_ANOTHER_QUESTION = (
    "Passing is about the readings, and about the site coming back from each fault. How often it "
    "fails by itself is another question, which injected faults cannot answer, whatever a fit of "
    "them says. A soak test (vsmgw campaign --no-faults) measures that."
)


def opening(results: Figures) -> Opening:
    runs = list(results["variants"].values()) if "variants" in results else [results]
    verdict, is_good = _verdict(results, runs)
    meaning = []
    if "variants" not in results:
        meaning.append(" ".join(_what_failed(results)))
    if results.get("truth"):
        meaning.append(_what_the_fit_adds(results["fit"]))
    if results["injected"]:
        meaning.append(_ANOTHER_QUESTION)
    elif "fit" in results:
        lead = "`vsmgw fit` says of all runs in this folder's failure log:"
        meaning.append(" ".join([lead, *results["fit"]["reasons"]]))
    return Opening(_what_was_done(results, runs), verdict, is_good, meaning)


def _what_was_done(results: Figures, runs: Sequence[Figures]) -> str:
    scenario = runs[0]["scenario"]
    site = scenario["site"]
    took = number(sum(run["duration_s"] for run in runs), " s", 0)
    faults = sum(run["faults"] for run in runs)
    sentences = [
        f"For {took}, {count(site['gateways'], 'simulated meter')} sent readings to a test site "
        f"with {count(site['hosts'], 'gateway host')}."
    ]
    if len(runs) > 1:
        sentences.append(f"That time is the sum of {len(runs)} runs, one for each variant.")
    if scenario["growth"]:
        sentences.append(
            f"Meanwhile hosts were killed on purpose, {count(faults, 'time')} and ever more "
            "rarely, as if bugs were being fixed."
        )
    elif results["injected"]:
        sentences.append(f"Meanwhile the site got {count(faults, 'fault')} on purpose.")
    else:
        sentences.append("Nothing was broken on purpose, so any failure is a real one.")
    sentences.append("Then each reading was compared with what the concentrator had stored.")
    return " ".join(sentences)


def _verdict(results: Figures, runs: Sequence[Figures]) -> tuple[str, bool | None]:
    if not results["passed"]:
        causes = [
            f"{count(results[key], 'reading')} {harm}"
            for key, harm in _HARMS.items()
            if results[key]
        ]
        return f"Failed: {'; '.join([*causes, *results['problems']])}.", False
    passed = f"Passed: all {results['acknowledged']:,} readings were stored, once and unchanged."
    if not results["injected"]:
        # A run with variants has no fit.
        reliability = results["fit"]["verdict"] if "fit" in results else "undecided"
        is_good, text = _SOAK_VERDICTS[reliability]
        return f"{passed} {text}", is_good
    if not any(kind["took_effect"] for run in runs for kind in run["coverage"].values()):
        return f"{passed} But no fault took effect, so recovery was not tested.", None
    return f"{passed} The site came back from every fault.", True


def _what_failed(results: Figures) -> Iterator[str]:
    hosts = results["dependability"]["gateway"]
    up_time = number(hosts["up_time_s"], " s", 0)
    if hosts["failures"]:
        yield f"The hosts had {_failures(hosts)} in {up_time} of summed up-time."
        if hosts["availability"] not in (None, 1):
            yield f"Over the whole run, a host worked {percent(hosts['availability'])} of the time."
    elif hosts["up_time_s"]:
        yield (
            f"The hosts had no failure in {up_time} of summed up-time, which shows a mean time to "
            f"failure (MTTF) of at least {least_mttf(hosts['up_time_s'])} at 95 % confidence. It "
            "cannot show a longer one, nor an availability, since no repair was seen."
        )
    else:
        yield "The run was too short to see the hosts at work."
    concentrator = results["dependability"]["concentrator"]
    if concentrator["failures"]:
        yield f"The concentrator had {_failures(concentrator)}."


def _what_the_fit_adds(fit: Figures) -> str:
    return (
        "That average includes the early, frequent kills. The availability that the fit gives for "
        "now is that at the end of the run, so it is higher if the kills became rarer. The fit's "
        f'verdict, "{fit["verdict"]}", holds the kills against a required availability.'
    )


def _failures(component: Figures) -> str:
    text = count(component["failures"], "failure")
    real = component["failures"] - component["injected"]
    if real and component["injected"]:
        return f"{text} ({real:,} not caused by a fault)"
    return count(real, "real failure") if real else text
