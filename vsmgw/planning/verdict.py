"""Whether a plan meets its target, and how a sheet shows what that rests on."""

from collections.abc import Sequence

from vsmgw.planning.uncertainty import Uncertain
from vsmgw.reliability.answers import Verdict
from vsmgw.report.sheet import NoteBlock, Sheet, VerdictBlock

# The colour of a verdict, as `Sheet.verdict` takes it.
IS_OK: dict[Verdict, bool | None] = {"met": True, "missed": False, "undecided": None}


def judge(share: Uncertain, target: float, caveats: Sequence[str]) -> Verdict:
    """Decided only if the whole interval lies on one side, and its sources have no caveat."""
    low, high = share.interval or (share.value, share.value)
    if caveats or low < target <= high:
        return "undecided"
    return "met" if low >= target else "missed"


def why_undecided(caveats: Sequence[str]) -> str:
    if caveats:
        return "the rates have the caveats above"
    return "the interval reaches to both sides of it, so it takes a longer record or more margin"


def put_caveats_first(sheet: Sheet, caveats: Sequence[str]) -> None:
    if caveats:
        text = "Undecided: figures that come from failure rates rest on a record with caveats."
        sheet.blocks[:0] = [VerdictBlock(text, None), *map(NoteBlock, caveats)]
