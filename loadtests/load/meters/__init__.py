"""What the generator's meters send: one module for each format, behind `MeterModel`."""

from loadtests.load.meters.dlms import DlmsMeter
from loadtests.load.meters.json import JsonMeter
from loadtests.load.meters.mbus import MbusMeter
from loadtests.load.meters.model import MeterModel
from loadtests.load.meters.p1 import P1Meter
from loadtests.load.meters.sml import SmlMeter

MODELS: dict[str, type[MeterModel]] = {
    "json": JsonMeter,
    "sml": SmlMeter,
    "p1": P1Meter,
    "mbus": MbusMeter,
    "dlms": DlmsMeter,
}


def formats_named(choice: str) -> list[str]:
    """One format, or all of them for "mix"."""
    return list(MODELS) if choice == "mix" else [choice]
