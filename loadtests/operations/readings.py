"""Holds stored readings against the messages that were sent.

A gateway may give a reading another time than its meter did, so a reading is known by its meter
and its values.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from typing import Any

from loadtests.load.checker import Verdict
from meter_emulator.directory import Entry
from meter_emulator.ledger import Ledger
from meter_emulator.messages import Message
from meter_emulator.sources import MessySource

Json = dict[str, Any]
_Key = tuple[str, frozenset[tuple[str, Decimal]]]
# So many of a sound meter's last readings must be free of flags.
LAST_READINGS = 2


def _key_of(row: Json) -> _Key:
    values = row["values"].items()
    return row["meter"], frozenset((code, Decimal(item["value"])) for code, item in values)


class SentReadings(Ledger):
    """Knows how often each reading must be stored, and how often it may be."""

    def __init__(self, sources: Mapping[str, MessySource]) -> None:
        super().__init__(lambda _: None)
        self._sources = sources
        self._keys: dict[tuple[str, bytes], _Key] = {}
        self._acknowledged: set[tuple[str, bytes]] = set()
        self._at_most: Counter[_Key] = Counter()
        self._at_least: Counter[_Key] = Counter()
        # Each meter's new readings, in the order of their acks.
        self._in_order: dict[str, list[_Key]] = defaultdict(list)

    def sent(self, entry: Entry, message: Message, *, again: bool) -> None:
        super().sent(entry, message, again=again)
        identity = (entry.meter, message.payload)
        is_new = identity not in self._keys
        if is_new:
            [reading] = message.readings(entry.context)
            values = frozenset((code, item.value) for code, item in reading.values.items())
            self._keys[identity] = (entry.meter, values)
        # The emulator resends without MQTT's DUP flag, as a device does that has restarted.
        if is_new or not self._sources[entry.meter].are_repeats_recognisable:
            self._at_most[self._keys[identity]] += 1

    def acknowledged(self, entry: Entry, messages: Sequence[Message]) -> None:
        super().acknowledged(entry, messages)
        for message in messages:
            identity = (entry.meter, message.payload)
            is_new = identity not in self._acknowledged
            if is_new or not self._sources[entry.meter].are_repeats_recognisable:
                self._acknowledged.add(identity)
                self._at_least[self._keys[identity]] += 1
                self._in_order[entry.meter].append(self._keys[identity])

    def count_of(self, meter: str) -> int:
        """How many of its readings are acknowledged."""
        return len(self._in_order[meter])

    def check(self, rows: Iterable[Json], conflicts: Iterable[Json] = ()) -> Verdict:
        """Rows are readings as the export has them. One that is only kept aside is `altered`."""
        stored = Counter(map(_key_of, rows))
        lacking = self._at_least - stored
        aside = lacking & Counter(map(_key_of, conflicts))
        surplus = stored - self._at_most
        duplicated = sum(count for key, count in surplus.items() if key in self._at_most)
        return Verdict(
            sent=self._at_most.total(),
            acknowledged=self._at_least.total(),
            delivered=stored.total() - surplus.total(),
            lost=lacking.total() - aside.total(),
            duplicated=duplicated,
            altered=aside.total(),
            unexpected=surplus.total() - duplicated,
        )

    def last_flags(self, meter: str, rows: Iterable[Json]) -> set[str]:
        """The flags that a meter's last readings have got."""
        last = self._in_order[meter][-LAST_READINGS:]
        statuses: dict[_Key, set[str]] = defaultdict(set)
        for row in rows:
            if row["meter"] == meter:
                statuses[_key_of(row)].add(row["status"])
        # An earlier reading may happen to have the same values.
        return {flag for key in last if "ok" not in statuses[key] for flag in statuses[key]}
