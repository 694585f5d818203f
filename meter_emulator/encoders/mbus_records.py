"""A reading as the data records of M-Bus (EN 13757-3)."""

import re
from datetime import timedelta, tzinfo
from typing import NamedTuple

from vsmgw.metering.reading import Reading, Value
from vsmgw.metering.times import to_datetime

# By group A of the OBIS code.
_DEVICE_TYPES = {1: 0x02, 4: 0x08, 5: 0x0A, 6: 0x04, 7: 0x03, 8: 0x07, 9: 0x06}
_CODE = re.compile(r"(\d+)-(\d+):(\d+)\.(\d+)\.(\d+)(?:\*(\d+))?")
_BACKWARD = (0x3C,)
_NET = (0x7C, 0x0C)
_ZERO = timedelta()


class _Range(NamedTuple):
    """The VIFs of one unit: the first, its power of ten, and how many there are."""

    first: int
    power: int
    steps: int
    table: tuple[int, ...] = ()


_RANGES = {
    "Wh": _Range(0x00, -3, 8),
    "J": _Range(0x08, 0, 8),
    "m3": _Range(0x10, -6, 8),
    "W": _Range(0x28, -3, 8),
    "m3/h": _Range(0x38, -6, 8),
    "°C": _Range(0x58, -3, 4),
    "K": _Range(0x60, -3, 4),
    "V": _Range(0x40, -9, 16, (0x7D,)),
    "A": _Range(0x50, -12, 16, (0x7D,)),
    "Hz": _Range(0x2C, -3, 4, (0x7B,)),
    None: _Range(0x6E, 0, 1),
}
_RETURN_TEMPERATURE = _Range(0x5C, -3, 4)

# The VIFEs, by the groups A, C and D of each code that can be sent.
_PER_PHASE = {(1, 8): (), (2, 8): _BACKWARD, (1, 7): (), (2, 7): _BACKWARD, (16, 7): _NET}
_PER_PHASE |= {(11, 7): (), (12, 7): (), (14, 7): ()}
_VIFES: dict[tuple[int, int, int], tuple[int, ...]] = {
    **{(1, c, d): vifes for (c, d), vifes in _PER_PHASE.items()},
    **{
        (1, c + 20 * phase, d): (*vifes, 0x7C, phase)
        for (c, d), vifes in _PER_PHASE.items()
        for phase in (1, 2, 3)
    },
    **{(a, 1, d): () for a in (4, 5, 6, 8, 9) for d in (0, 2)},
    **{(a, c, 0): () for a in (5, 6) for c in (2, 8, 9, 10, 11, 12)},
    **{(a, c, 0): () for a in (8, 9) for c in (2, 3)},
    (7, 3, 0): (0x3A,),
    (7, 3, 1): (),
    (7, 3, 2): (0x3E,),
    (7, 43, 15): (0x3A,),
    (7, 43, 16): (),
    (7, 43, 17): (0x3E,),
    (7, 41, 0): (),
}


def encode_records(reading: Reading, zone: tzinfo) -> tuple[int, bytes]:
    """The device type and the records. Raises ValueError for what M-Bus cannot say."""
    media = {int(code.partition("-")[0]) for code in reading.values}
    if len(media) != 1 or not media <= _DEVICE_TYPES.keys():
        raise ValueError("an M-Bus meter sends the values of just one medium")
    records = [_value_records(code, item, zone) for code, item in reading.values.items()]
    if reading.time_us is not None:
        records.append(_time_record(reading.time_us, zone, storage=0))
    return _DEVICE_TYPES[media.pop()], b"".join(records)


def _value_records(code: str, item: Value, zone: tzinfo) -> bytes:
    match = _CODE.fullmatch(code)
    a, subunit, c, d, tariff, storage = map(int, match.groups("0")) if match else [0] * 6
    if (a, c, d) not in _VIFES or item.unit not in _RANGES:
        raise ValueError(f"the M-Bus encoder has no record for {code} in {item.unit}")
    is_due_date_value = a != 7 and d == 2
    if is_due_date_value:
        storage = 1
    vifs = _RETURN_TEMPERATURE if a != 1 and c == 11 else _RANGES[item.unit]
    power = min(int(item.value.as_tuple().exponent), 0)
    step = max(power - vifs.power, 0)
    step = min(step, vifs.steps - 1)
    correction = min(power - (vifs.power + step), 0)
    if correction < -6:
        raise ValueError(f"{code} is finer than M-Bus can say")
    chain = [*vifs.table, vifs.first + step, *_VIFES[a, c, d]]
    if correction:
        chain.append(0x76 + correction)
    coding, data = _number(int(item.value.scaleb(-(vifs.power + step + correction))))
    record = _dib(coding, storage, tariff, subunit) + _chained(chain) + data
    if storage and item.time_us is not None:
        record += _time_record(item.time_us, zone, storage)
    return record


def _number(number: int) -> tuple[int, bytes]:
    """Eight digits of BCD where they do, as on most meters, and otherwise a binary integer."""
    if 0 <= number < 10**8:
        return 0x0C, bytes.fromhex(f"{number:08d}")[::-1]
    for coding, size in ((0x04, 4), (0x06, 6), (0x07, 8)):
        if abs(number) < 1 << (8 * size - 1):
            return coding, number.to_bytes(size, "little", signed=True)
    raise ValueError(f"{number} does not fit into an M-Bus record")


def _dib(coding: int, storage: int, tariff: int = 0, subunit: int = 0) -> bytes:
    chain = [coding | (storage & 1) << 6]
    storage >>= 1
    while storage or tariff or subunit:
        chain.append(storage & 15 | (tariff & 3) << 4 | (subunit & 1) << 6)
        storage >>= 4
        tariff >>= 2
        subunit >>= 1
    return _chained(chain)


def _chained(chain: list[int]) -> bytes:
    """The top bit says that another byte follows."""
    return bytes([*(byte | 0x80 for byte in chain[:-1]), chain[-1]])


def _time_record(time_us: int, zone: tzinfo, storage: int) -> bytes:
    """Type I: local time in whole seconds, with a bit for summer time."""
    local = to_datetime(time_us).astimezone(zone)
    if not 2000 <= local.year <= 2080:
        raise ValueError(f"an M-Bus date cannot name the year {local.year}")
    winter = min(local.replace(month=month, day=1).utcoffset() or _ZERO for month in (1, 7))
    summer_bit = 0x40 if (local.utcoffset() or _ZERO) > winter else 0
    year = local.year - 2000
    clock = bytes([local.second | summer_bit, local.minute, local.hour])
    date = bytes([local.day | (year & 7) << 5, local.month | (year >> 3) << 4, 0])
    return _dib(0x06, storage) + b"\x6d" + clock + date
