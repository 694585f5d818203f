"""A sampler that skips readings gives what one gives that unpacks them all."""

import random
from decimal import Decimal

from vsmgw.metering import body
from vsmgw.metering.periods import SECOND_US
from vsmgw.metering.reading import Reading, Value
from vsmgw.metering.tariffs import Sampler

CODES = ["1-0:16.7.0", "1-1:16.7.0", "1-2:16.7.0", "1-0:2.7.0", "1-0:32.7.0", "1-1:32.7.0"]


def any_body(source, codes):
    sent = source.sample(codes, source.randint(1, 2))
    values = {code: Value(Decimal(source.randint(-9, 9)), "W") for code in sent}
    return body.pack(Reading(None, values, status=source.choice(["ok", "ok", "clock_ahead"])))


def test_skipping_changes_no_sample():
    source = random.Random(1)
    with_samples = 0
    for _ in range(300):
        wanted = source.sample(["1-0:16.7.0", "1-0:2.7.0", "1-0:32.7.0"], source.randint(1, 2))
        codes = source.sample(CODES, source.randint(2, 4))
        skipping = Sampler(wanted, 5, exact_times=True)
        plain = Sampler(wanted, 5, exact_times=True)
        for time_us in range(0, 20 * SECOND_US, SECOND_US):
            data = any_body(source, codes)
            skipping.add_body(time_us, data)
            plain.add(time_us, body.unpack(time_us, data))
        assert skipping.readings() == plain.readings()
        with_samples += bool(plain.readings())
    assert with_samples > 200


def test_it_unpacks_one_reading_for_each_interval(monkeypatch):
    unpacked = []
    unpack = body.unpack
    monkeypatch.setattr(body, "unpack", lambda *both: unpacked.append(both) or unpack(*both))
    sampler = Sampler(["1-0:2.7.0"], 60, exact_times=True)
    for second in range(120):
        sampler.add_body(second * SECOND_US, b"1-0:16.7.0=W|-5")
    assert len(unpacked) == len(sampler.readings()) == 2
