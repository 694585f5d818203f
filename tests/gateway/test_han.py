import json
import sqlite3
from contextlib import closing
from itertools import chain

import pytest

from tests.gateway.helpers import (
    delivered,
    first_meter,
    moment,
    new_meter,
    pages,
    reading,
    readings,
    request,
    run,
    send,
    values,
)
from tests.rig import eventually
from vsmgw.storage.journal_index.segment import SEGMENT_READINGS


def history(rig, meter, query=""):
    return pages(rig, "han_url", meter["consumer"], query)


def test_a_household_pages_through_its_own_readings_alone(shared):
    one = new_meter(shared)
    neighbour = new_meter(shared)
    two = new_meter(shared, one["gateway"])
    send(shared, one, [*readings(4)[::-1], reading(1), reading(2, 99)])
    send(shared, two, [reading(1, 11)])
    send(shared, neighbour, [reading(1, 77)])
    assert list(map(values, history(shared, one, "limit=2"))) == [[0, 1], [11, 2], [3]]
    window = f"from={moment(1).replace('Z', '+00:00')}&to={moment(3)}&limit=1"
    assert list(map(values, history(shared, one, window))) == [[1], [11], [2]]
    assert history(shared, neighbour) == [delivered(shared, "--meter", neighbour["id"])]


def test_history_spans_the_index_and_what_is_not_indexed_yet(shared):
    meter = new_meter(shared)
    noisy = new_meter(shared)
    send(shared, meter, readings(0, 30, 3))
    for start in range(0, SEGMENT_READINGS, 2000):
        send(shared, noisy, readings(start, start + 2000))
    with closing(sqlite3.connect(shared.site.data("h1") / "journal.db")) as db:
        eventually(lambda: db.execute("SELECT * FROM segments").fetchall())
    send(shared, meter, [*readings(1, 30, 3), reading(3, 2)])
    found = values(chain(*history(shared, meter, "limit=3")))
    assert found == [second for second in range(30) if second % 3 < 2]


def test_only_a_valid_consumer_is_answered(shared):
    meter = new_meter(shared)
    assert history(shared, meter) == [[]]
    run("gateways", "revoke", shared.root, meter["gateway"])
    for identity in (meter["consumer"], first_meter(shared), shared.info["headend"]):
        assert request(shared, "han_url", identity, "/api/readings")[0] == 403
    assert request(shared, "han_url", None, "/api/readings")[0] == 401


@pytest.mark.parametrize(
    "query", ["limit=0", "limit=10001", "limit=x", "from=noon", "after=x", "gateway=gw-00002"]
)
def test_a_bad_parameter_is_named(shared, query):
    consumer = shared.info["gateways"][0]["consumer"]
    status, content = request(shared, "han_url", consumer, f"/api/readings?{query}")
    assert status == 400
    assert query.partition("=")[0] in json.loads(content)["error"]
