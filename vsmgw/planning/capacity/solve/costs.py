"""The cost of hardware gateways against that of virtual ones."""

from dataclasses import dataclass
from typing import NamedTuple

from vsmgw.errors import InputError
from vsmgw.planning.capacity.model import cost
from vsmgw.planning.capacity.model.cost import CostItem, Design
from vsmgw.planning.capacity.schema.tables import CapacityPlan, CostTable, DesignTable
from vsmgw.planning.sources import Sources
from vsmgw.planning.uncertainty import Uncertain


class PricedDesign(NamedTuple):
    name: str
    design: Design
    # Purchase, energy, repairs and outages.
    terms: dict[str, float]
    total: Uncertain


@dataclass(frozen=True)
class CostComparison:
    """What both designs cost for one town, over the hours that the file gives."""

    table: CostTable
    households: int
    hardware: PricedDesign
    virtual: PricedDesign
    # As a share of the hardware design's cost.
    saving: Uncertain
    break_even_hours: float | None
    break_even_households: int | None

    @property
    def designs(self) -> tuple[PricedDesign, PricedDesign]:
        return self.hardware, self.virtual


def compare_costs(
    table: CostTable, plan: CapacityPlan, servers: int, sources: Sources
) -> CostComparison:
    households = plan.households

    def priced(name: str, given: DesignTable) -> PricedDesign:
        if table.outage_per_household_h and given.availability is None:
            raise InputError(f"cost.{name}: outage_per_household_h needs an availability")
        design = Design(
            items=_items(name, given, plan, servers, sources),
            availability=1.0 if given.availability is None else given.availability,
            energy_per_kwh=table.energy_per_kwh,
            outage_per_household_h=table.outage_per_household_h,
        )
        terms = design.terms(float(households), table.hours)
        return PricedDesign(name, design, terms, design.total(float(households), table.hours))

    hardware = priced("hardware", table.hardware)
    virtual = priced("virtual", table.virtual)
    if hardware.total.value < 1e-9:
        raise InputError("cost.hardware costs nothing: give its parts a price")
    return CostComparison(
        table=table,
        households=households,
        hardware=hardware,
        virtual=virtual,
        saving=cost.saving(hardware.total, virtual.total),
        break_even_hours=cost.break_even_hours(hardware.design, virtual.design, households),
        break_even_households=cost.break_even_households(
            hardware.design, virtual.design, households, table.hours
        ),
    )


def _items(
    design: str, table: DesignTable, plan: CapacityPlan, servers: int, sources: Sources
) -> tuple[CostItem, ...]:
    items = []
    for name, part in table.parts.items():
        fails = part.rate_keys or part.repair_per_h
        item = CostItem(
            name=name,
            serves=plan.sharing(part.per, servers),
            price=part.price,
            once=part.once,
            watts=part.watts,
            repair_per_h=part.repair_per_h,
            rates=sources.rates(f"cost.{design}.parts.{name}", part) if fails else None,
        )
        items.append(item)
    return tuple(items)
