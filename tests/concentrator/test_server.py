"""The concentrator, with the test in the place of a gateway host or a head end."""

import json
import secrets

import msgspec
import pytest

from tests.gateway.helpers import (
    START_US,
    delivered,
    first_meter,
    moment,
    new_meter,
    pages,
    reading,
    readings,
    request,
    send,
    stored,
    values,
)
from vsmgw.concentrator.checks import MANY_BATCHES
from vsmgw.pki import signing
from vsmgw.protocol import wire
from vsmgw.site.provisioning import provision

URL = "concentrator_url"


def host(rig, name="h1"):
    return dict.fromkeys(("cert", "key"), rig.site.identity(name))


def batch(rig, meter, data=b"1-0:1.8.0=Wh|5", *, signer=None):
    pem = rig.site.signing_key("h1", (signer or meter)["gateway"], 0).read_bytes()
    signed = [(meter["id"], START_US, data)]
    message = wire.signed_bytes(meter["gateway"], signed)
    return wire.Batch(
        meter["gateway"], 0, signing.sign(signing.load_private_key(pem), message), signed
    )


def post(rig, batches, stretch=None, sender="h1"):
    data = msgspec.msgpack.encode(wire.Request(batches, stretch))
    status, content = request(rig, URL, host(rig, sender), wire.PATH, data)
    assert status == 200, content
    return msgspec.msgpack.decode(content, type=wire.Response)


@pytest.mark.parametrize("repeats", [1, MANY_BATCHES], ids=["on the loop", "in threads"])
def test_each_batch_stands_or_falls_alone(shared, repeats):
    meter = new_meter(shared)
    other = new_meter(shared)
    altered = batch(shared, other)
    altered.readings = [(other["id"], START_US, b"1-0:1.8.0=Wh|6")]
    bodies = [b"", b"1-0:1.8.0=Wh|1e3", b"1-0:1.8.0=Wh|1,2", b"x=|1", b"1-0:1.8.0=Wh|1|{"]
    bodies += [b"1-0:1.8.0=Wh,1-0:1.8.0*255=Wh|1,2"]
    cases = [
        (altered, "bad_signature"),
        (batch(shared, other, signer=meter), "bad_signature"),
        (msgspec.structs.replace(batch(shared, other), key=1), "bad_signature"),
        (msgspec.structs.replace(batch(shared, other), signature=b""), "bad_signature"),
        (msgspec.structs.replace(batch(shared, other), gateway="none"), "unknown_gateway"),
        (batch(shared, {**meter, "id": other["id"]}), "foreign_meter"),
        (batch(shared, {**meter, "id": "none"}), "foreign_meter"),
        *((batch(shared, other, data), "bad_reading") for data in bodies),
    ]
    cases *= repeats // len(cases) + 1
    response = post(shared, [*(each for each, _ in cases), batch(shared, meter)])
    assert response.refused == {number: cause for number, (_, cause) in enumerate(cases)}
    assert (values(stored(shared, meter)), stored(shared, other)) == ([5], [])
    assert post(shared, [batch(shared, meter)]).duplicates == 1


def test_a_host_speaks_only_for_its_own_gateways(shared):
    meter = new_meter(shared)
    with provision(shared.site) as provisioner:
        other = provisioner.add_host()
    assert post(shared, [batch(shared, meter)], sender=other).refused == {0: "not_owner"}


def test_a_position_never_jumps_a_gap(shared):
    journal = secrets.token_hex(16)
    ranges = [(0, 5, True), (8, 9, False), (5, 9, False), (20, 30, True)]
    positions = [post(shared, [], wire.JournalRange(journal, *each)).position for each in ranges]
    assert positions == [5, 5, 9, 30]


def test_each_route_has_its_role(shared):
    clients = [first_meter(shared), shared.info["gateways"][0]["consumer"]]
    empty = msgspec.msgpack.encode(wire.Request([]))
    for identity in (*clients, shared.info["headend"]):
        assert request(shared, URL, identity, wire.PATH, empty)[0] == 403
        assert request(shared, URL, identity, wire.PING_PATH)[0] == 403
    for identity in (*clients, host(shared)):
        assert request(shared, URL, identity, "/api/readings")[0] == 403
    assert request(shared, URL, host(shared), wire.PING_PATH)[0] == 200
    with pytest.raises(OSError):
        request(shared, URL, None, "/api/readings")


@pytest.mark.parametrize("data", [b"", b"\xc1", b"\x81\xa1x" + b"\x91" * 100_000], ids=len)
def test_a_malformed_request_is_told_so(shared, data):
    status, content = request(shared, URL, host(shared), wire.PATH, data)
    assert (status, list(json.loads(content))) == (400, ["error"])


def test_other_values_for_the_same_time_are_kept_aside(shared):
    meter = new_meter(shared)
    for number in (b"1", b"1.00", b"2", b"2", b"3"):
        post(shared, [batch(shared, meter, b"1-0:1.8.0=Wh|" + number)])
    assert values(stored(shared, meter)) == [1]
    assert values(delivered(shared, "--meter", meter["id"], "--conflicts")) == [2, 3]


def test_the_head_end_pages_and_filters(shared):
    one = new_meter(shared)
    two = new_meter(shared, one["gateway"])
    outside = new_meter(shared)
    send(shared, one, readings(3)[::-1])
    send(shared, two, readings(3, 6))
    send(shared, outside, [reading(9)])
    everything = delivered(shared)

    def ask(query):
        return pages(shared, URL, shared.info["headend"], query)

    def paged(query):
        return list(map(values, ask(query)))

    assert [line for page in ask("limit=4") for line in page] == everything
    assert paged(f"gateway={one['gateway']}&limit=2") == [[0, 1], [2, 3], [4, 5]]
    assert paged(f"meter={two['id']}&meter={outside['id']}&limit=3") == [[3, 4, 5], [9]]
    assert paged(f"gateway={one['gateway']}&from={moment(2)}&to={moment(4)}") == [[2, 3]]
    assert paged("meter=none") == paged("after=%ff~" + "9" * 30) == [[]]
