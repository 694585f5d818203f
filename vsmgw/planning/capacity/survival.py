"""The section on failing servers: the phases, the share served and the servers to buy."""

from functools import partial
from typing import TYPE_CHECKING, Any

from vsmgw.analysis.wording import count, level
from vsmgw.errors import InputError
from vsmgw.planning.capacity.model.backup import STRATEGIES
from vsmgw.planning.capacity.model.expectation import Exposure
from vsmgw.planning.capacity.model.failures import (
    HOUSEHOLDS,
    LOAD,
    SERVICES,
    fail_one_by_one,
    lost_without_backup,
)
from vsmgw.planning.capacity.placement import Placement
from vsmgw.planning.sources import Sources
from vsmgw.planning.uncertainty import Rates
from vsmgw.planning.wording import duration, percent, ranged
from vsmgw.report.sheet import Sheet

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LABELS = {"none": "No backup", "circle": "Circle backup", "all_for_all": "All-for-all backup"}
_CURVES = {"households_lost": HOUSEHOLDS, "optional_lost": SERVICES, "load": LOAD}


def _rates(placement: Placement, sources: Sources) -> Rates | None:
    plan = placement.plan
    if plan.servers.says_anything:
        if plan.failures.failover_s is None:
            sources.note("Failover takes no time here, which flatters backup: give failover_s.")
        return sources.rates("servers", plan.servers)
    for key in ("target", "failover_s"):
        if getattr(plan.failures, key) is not None:
            raise InputError(f"failures.{key} needs mttf_h and mttr_h in [servers], a log or a fit")
    return None


class Survival:
    def __init__(self, placement: Placement, sources: Sources) -> None:
        self.layout, self.asked = placement.layout, placement.plan.failures
        self.rates, self.losses = _rates(placement, sources), {}
        for name in STRATEGIES:
            sources.progress(f"Failing servers: {LABELS[name].lower()}")
            self.losses[name] = fail_one_by_one(self.layout, name, self.asked.repeats, sources.seed)
        self.phases = {
            name: {
                "nothing_lost_down_to": losses.holds_down_to(HOUSEHOLDS, SERVICES),
                "no_household_lost_down_to": losses.holds_down_to(HOUSEHOLDS),
            }
            for name, losses in self.losses.items()
        }
        self.nothing, self.no_household = self.phases["all_for_all"].values()
        self.to_survive = {
            key: max(placement.needed, least + self.asked.survive)
            for key, least in (("nothing", self.nothing), ("no_household", self.no_household))
        }
        exposures = self._exposures(self.rates) if self.rates else {}
        self.served = {name: exposure.served() for name, exposure in exposures.items()}
        self.for_target = [
            exposures["all_for_all"].servers_for(target, placement.needed, surely=surely)
            for surely in (False, True)
            if (target := self.asked.target)
        ]

    def _exposures(self, rates: Rates) -> dict[str, Exposure]:
        households, failover_h = self.layout.town.households, (self.asked.failover_s or 0) / 3600
        hit, exposures = lost_without_backup(self.layout) / households, {}
        for name, losses in self.losses.items():
            lost = hit if name == "none" else losses.mean(HOUSEHOLDS) / households
            exposures[name] = Exposure(lost, self.layout.servers * hit[1], rates, failover_h)
        return exposures

    def _strategy(self, name: str) -> dict[str, Any]:
        losses, found = self.losses[name], dict[str, Any](self.phases[name])
        if name in self.served:
            found |= self.served[name].to_json("expected_served")
        for key, what in _CURVES.items():
            low, high = losses.band(what)
            lines = {"mean": losses.mean(what), "low": low, "high": high}
            found[key] = {line: values.round(6).tolist() for line, values in lines.items()}
        return found

    def to_json(self) -> dict[str, Any]:
        asked, target = self.asked, None
        if asked.target:
            servers, surely = self.for_target
            target = {"served": asked.target, "servers": servers, "servers_at_lower_end": surely}
        survive = {f"servers_losing_{key}": value for key, value in self.to_survive.items()}
        return {
            "failures": {
                "repeats": asked.repeats,
                "failover_s": asked.failover_s or 0,
                "server": self.rates and self.rates.to_json(),
                "survive": {"failures": asked.survive, **survive},
                "target": target,
                "servers_left": list(range(self.layout.servers, -1, -1)),
                "strategies": {name: self._strategy(name) for name in self.losses},
            }
        }

    def phases_in_words(self) -> str:
        if self.no_household == self.layout.servers:
            return "Even with all-for-all backup, the first failure can lose households."
        text = f"With all-for-all backup nothing is lost down to {count(self.nothing, 'server')}"
        if self.no_household < self.nothing:
            text += f", and only optional services down to {self.no_household:,}"
        return f"{text}. Below that, households are lost."

    def write(self, sheet: Sheet) -> None:
        sheet.heading("When servers fail")
        headers = [
            "Strategy",
            "Nothing lost down to",
            "No household lost down to",
            "One failure loses",
        ]
        sheet.table(
            headers + ["Households served"] * bool(self.served),
            (
                [
                    LABELS[name],
                    *(count(least, "server") for least in self.phases[name].values()),
                    f"{losses.mean(HOUSEHOLDS)[1]:,.0f} households on average, "
                    f"at most {losses.band(HOUSEHOLDS)[1][1]:,.0f}",
                    *([ranged(self.served[name], percent)] if self.served else []),
                ]
                for name, losses in self.losses.items()
            ),
        )
        if rates := self.rates:
            sheet.text(
                f"A server's MTTF is {ranged(rates.mttf_h, duration)} and its MTTR "
                f"{ranged(rates.mttr_h, duration)} ({rates.origin}). A failover takes "
                f"{self.asked.failover_s or 0:g} s. Only server failures count."
            )
        nothing, no_household = self.to_survive.values()
        sheet.text(
            f"To survive {count(self.asked.survive, 'failure')} at once with all-for-all backup, "
            f"run {count(nothing, 'server')}"
            + f", or {no_household:,} if optional services may stop" * (no_household < nothing)
            + ". No advice goes below what the load limit needs."
        )
        if self.asked.target:
            self._write_target(sheet, self.asked.target)
        self._draw(sheet)

    def _write_target(self, sheet: Sheet, target: float) -> None:
        servers, surely = self.for_target
        if servers is None:
            text = f"No number of servers serves {level(target)}: shorten failover or repair."
        else:
            text = f"To serve {level(target)} with all-for-all, run {count(servers, 'server')}."
            if surely != servers:
                text += f" At the interval's lower end it takes {surely or 'a shorter failover'}."
        sheet.verdict(text, servers is not None and servers <= self.layout.servers)

    def figure(self, what: int) -> "Figure":
        from vsmgw.planning.capacity.plots import losses

        curves = {LABELS[name]: each for name, each in self.losses.items()}
        return losses(curves, what, self.nothing, self.no_household)

    def _draw(self, sheet: Sheet) -> None:
        band = f"Lines are means of {count(self.asked.repeats, 'run')}, and bands span them all."
        captions = {HOUSEHOLDS: f"Households lost. {band} Dashes mark all-for-all's phases."}
        if self.layout.town.takes.any():
            captions[SERVICES] = "Optional services that have stopped, or whose household is lost."
        captions[LOAD] = "The mean load of the servers that are left."
        for what, caption in captions.items():
            sheet.figure(partial(self.figure, what), caption)
