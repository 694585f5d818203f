"""The section that compares the cost of hardware and virtual gateways."""

from typing import TYPE_CHECKING, Any

from vsmgw.analysis.wording import count, level
from vsmgw.errors import InputError
from vsmgw.planning.capacity import schema
from vsmgw.planning.capacity.model import cost
from vsmgw.planning.capacity.model.cost import Design, Part
from vsmgw.planning.sources import Sources
from vsmgw.planning.wording import duration, ranged
from vsmgw.report.sheet import Sheet

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PRICES = ("price", "once", "watts", "repair_per_h")


class Costs:
    def __init__(
        self, given: schema.Cost, plan: schema.Plan, servers: int, sources: Sources
    ) -> None:
        self.given, self.plan, self.servers = given, plan, servers
        self.designs = {name: self._design(name, sources) for name in ("hardware", "virtual")}
        self.size = size = (float(plan.households), given.hours)
        self.terms = {name: design.terms(*size) for name, design in self.designs.items()}
        self.totals = {name: design.total(*size) for name, design in self.designs.items()}
        if self.totals["hardware"].value < 1e-9:
            raise InputError("cost.hardware costs nothing: give its parts a price")
        old, new = self.designs.values()
        self.saving = cost.saving(*self.totals.values())
        self.even_hours = cost.break_even_hours(old, new, plan.households)
        self.even_size = cost.break_even_households(old, new, plan.households, given.hours)

    def _design(self, name: str, sources: Sources) -> Design:
        design: schema.Design = getattr(self.given, name)
        outage, parts = self.given.outage_per_household_h, []
        if outage and design.availability is None:
            raise InputError(f"cost.{name}: outage_per_household_h needs an availability")
        for key, part in design.parts.items():
            fails = part.says_anything or part.repair_per_h
            rates = sources.rates(f"cost.{name}.parts.{key}", part) if fails else None
            serves = self.plan.sharing(part.per, self.servers)
            prices = (part.price, part.once, part.watts, part.repair_per_h)
            parts.append(Part(key, serves, *prices, rates))
        availability = 1.0 if design.availability is None else design.availability
        return Design(tuple(parts), availability, self.given.energy_per_kwh, outage)

    def to_json(self) -> dict[str, Any]:
        keys = ("currency", "hours", "energy_per_kwh", "outage_per_household_h")
        found: dict[str, Any] = {key: getattr(self.given, key) for key in keys}
        for name, design in self.designs.items():
            parts = {
                part.name: {
                    "number": int(part.number(self.size[0])),
                    **{key: getattr(part, key) for key in _PRICES},
                    "rates": part.rates and part.rates.to_json(),
                }
                for part in design.parts
            }
            inputs = {"availability": design.availability, "parts": parts}
            found[name] = inputs | self.terms[name] | self.totals[name].to_json("total")
        even = {"break_even_hours": self.even_hours, "break_even_households": self.even_size}
        return {"cost": found | self.saving.to_json("saving") | even}

    def _money(self, amount: float) -> str:
        return f"{amount:,.0f} {self.given.currency}"

    def _break_even(self) -> str:
        old, new = (terms["purchase"] for terms in self.terms.values())
        if self.even_hours is not None:
            later = "virtual" if new > old else "hardware"
            text = f"The {later} design costs more at first, and less after "
            text += f"{duration(self.even_hours)}."
        else:
            cheaper = "virtual" if self.saving.value > 0 else "hardware"
            text = f"The {cheaper} design never costs more, however long it runs."
        span = f" Over {duration(self.given.hours)}, virtual gateways"
        if self.even_size is not None:
            return f"{text}{span} pay from {count(self.even_size, 'household')} on."
        largest = cost.searched_households(self.plan.households)
        return f"{text}{span} do not pay even at {largest:,} households."

    def _inputs(self, name: str, part: Part) -> list[str]:
        times = ["–", "–"]
        if part.rates:
            times = [ranged(time, duration) for time in (part.rates.mttf_h, part.rates.mttr_h)]
        prices = [f"{getattr(part, key):,.12g}" for key in _PRICES]
        return [name, part.name, f"{part.number(self.size[0]):,.0f}", *prices, *times]

    def figure(self) -> "Figure":
        from vsmgw.planning.capacity.plots import costs

        return costs(self.designs, *self.size, self.even_hours, self.given.currency)

    def write(self, sheet: Sheet) -> None:
        given, (old, new) = self.given, self.terms.values()
        sheet.heading("Cost")
        saving = ranged(self.saving, lambda share: f"{100 * share:,.1f} %")
        dearer = ", so they cost more" * (self.saving.value < 0)
        sheet.text(f"Over {duration(given.hours)}, virtual gateways save {saving}{dearer}.")
        rows = [[key.capitalize(), self._money(old[key]), self._money(new[key])] for key in old]
        rows.append(["Total", *(ranged(total, self._money) for total in self.totals.values())])
        sheet.table(["", "Hardware", "Virtual"], rows)
        sheet.text(self._break_even())
        sheet.figure(self.figure, "What each design has cost so far.")
        availabilities = (level(design.availability) for design in self.designs.values())
        sheet.text(
            f"Inputs, in {given.currency}: {given.energy_per_kwh:g} for a kWh, and "
            f"{given.outage_per_household_h:g} for an hour that a household is cut off. "
            + "Availability is {} with hardware and {} virtual.".format(*availabilities)
        )
        sheet.table(
            ["Design", "Part", "Number", "Price", "Once", "Watts", "Repair/h", "MTTF", "MTTR"],
            (self._inputs(name, part) for name, it in self.designs.items() for part in it.parts),
        )
