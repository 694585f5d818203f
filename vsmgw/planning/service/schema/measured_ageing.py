"""What a mode's log or fit says about ageing, and what the plan makes of it, in words."""

import math

from vsmgw.planning.service.schema.tables import ModeTable
from vsmgw.planning.uncertainty import MeasuredAgeing
from vsmgw.planning.wording import duration, ranged
from vsmgw.reliability.ageing import LEAST_FAILURES

MISFIT = (
    "One Weibull law does not describe the ages at which it fails. Its hosts may differ, or some "
    "failures may come at any age. So the best interval, and what it gains, are rough."
)


def describe(table: ModeTable, ageing: MeasuredAgeing | None) -> str:
    if table.mttf_h or table.failures_per_h or table.when == "later":
        return "Its record does not give its present MTTF, so measured ageing is not used."
    if ageing is None:
        return (
            "Its record cannot show whether it ages. That takes the restarts of each host, and "
            f"{LEAST_FAILURES} real failures."
        )
    shape = ranged(ageing.shape, lambda value: f"{value:.3g}")
    if not ageing.rises:
        return (
            "Its record shows no ageing, so rejuvenation will not help against these failures. "
            f"The Weibull shape is {shape}, and ageing would put it clearly above 1."
        )
    if table.aged_factor is not None:
        return "Its record shows ageing. Leave out aged_factor to plan with what was measured."
    text = (
        "It fails more often the longer it has run, by a Weibull law with the shape "
        f"{shape} and the scale {ranged(ageing.scale_h, duration)}."
    )
    median_h = ageing.scale_h.value * math.log(2) ** (1 / ageing.shape.value)
    if median_h > ageing.oldest_h:
        text += f" No run was older than {duration(ageing.oldest_h)}: beyond that, this is a guess."
    return text
