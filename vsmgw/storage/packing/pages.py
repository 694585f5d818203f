"""What both stores do to results on their way in and out."""

from collections.abc import Iterable, Mapping, Sequence

from msgspec.structs import replace

from vsmgw.storage.command_store import SignedResult
from vsmgw.storage.packing.revisions import unpacked
from vsmgw.storage.packing.texts import is_packed, pack, rests_on_next

# By a result's id, the stored texts by revision.
Revisions = Mapping[str, Mapping[int, str]]


def packed_results(results: Iterable[SignedResult]) -> list[SignedResult]:
    return [replace(result, text=pack(result.text)) for result in results]


def replaced_by(results: Iterable[SignedResult]) -> dict[str, int]:
    """By id, the lowest revision that these results replace."""
    return _lowest((each.id, each.revision - 1) for each in results if each.revision > 1)


def needed_for(page: Iterable[SignedResult]) -> dict[str, int]:
    """By id, the revision from which on all are needed to unpack these stored results."""
    return _lowest((each.id, each.revision) for each in page if rests_on_next(each.text))


def _lowest(revisions: Iterable[tuple[str, int]]) -> dict[str, int]:
    lowest: dict[str, int] = {}
    for id, revision in revisions:
        lowest[id] = min(revision, lowest.get(id, revision))
    return lowest


def unpack_page(page: Sequence[SignedResult], needed: Revisions) -> None:
    """Gives each stored result its signed text. `needed` is what `needed_for` asked for."""
    by_id: dict[str, list[SignedResult]] = {}
    for result in page:
        if is_packed(result.text):
            by_id.setdefault(result.id, []).append(result)
    for id, results in by_id.items():
        own = {result.revision: result.text for result in results}
        texts = unpacked({**needed.get(id, {}), **own}, set(own))
        for result in results:
            result.text = texts[result.revision]
