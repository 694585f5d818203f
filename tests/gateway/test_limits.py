"""Clients that flood, trickle or never read."""

import http.client
import select
import socket
from contextlib import ExitStack, suppress
from urllib.parse import urlsplit

from tests.formats.telegrams import untimed_sml
from tests.gateway import helpers
from tests.gateway.helpers import figures, metrics, new_meter, readings, send, stored
from tests.mqtt.client import PINGREQ, Client, tls
from tests.rig import eventually
from vsmgw.service import connection_limits
from vsmgw.service.token_bucket import TokenBucket


def test_a_token_bucket_gives_its_burst_and_no_more():
    bucket = TokenBucket(0.001, 3.5)
    assert [bucket.refuses() for _ in range(5)] == [False] * 3 + [True] * 2


def test_a_meter_past_its_rate_is_slowed_and_loses_nothing(make_rig):
    # Its burst is 1,000 messages.
    rig = make_rig(gateway={"messages_per_s": 20}).start("concentrator", "gateway")
    meter = helpers.first_meter(rig)
    with Client(rig.info, meter) as client:
        client.deliver(readings(1, 700))
        assert metrics(rig)["throttled_total"] == 0
        for second in range(700, 2000):
            client.deliver(readings(second, second + 1))
            if second % 20 == 0 and metrics(rig)["throttled_total"]:
                break
    assert metrics(rig)["throttled_total"] > 0
    assert helpers.values(stored(rig, meter)) == list(range(1, second + 1))


def test_a_long_message_is_decoded_whole_and_acknowledged_in_turn(shared):
    meter = new_meter(shared)
    frames = [untimed_sml(number) for number in range(1, 402)]
    messages = [b"".join(frames[:400]), frames[400]]
    send(shared, meter, [messages[0]], "sml")
    send(shared, meter, messages, "sml")
    assert helpers.values(stored(shared, meter)) == list(range(1, 402))


def test_a_client_that_never_reads_takes_bounded_memory(make_rig):
    rig = make_rig(gateway={"messages_per_s": 1e9}).start("gateway")
    eventually(lambda: rig.status()["alarms"])
    before = figures(rig)["resident_bytes"]
    with Client(rig.info, helpers.first_meter(rig)) as client:
        client.socket.settimeout(1)
        client.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        pings = PINGREQ * 8192
        sent = 0
        with suppress(TimeoutError):
            while sent < 200 << 20:
                client.socket.sendall(pings)
                sent += len(pings)
        assert sent < 200 << 20, "the host never stopped reading"
        assert figures(rig)["resident_bytes"] - before < 20 << 20
        send(rig, helpers.first_meter(rig, 1), readings(1, 3))


def _address(rig, url):
    return urlsplit(rig.info[url]).hostname, urlsplit(rig.info[url]).port


def test_stalled_https_handshakes_make_way(shared):
    with ExitStack() as stack:
        address = _address(shared, "concentrator_url")
        stalled = [
            stack.enter_context(socket.create_connection(address))
            for _ in range(connection_limits.MAX_HANDSHAKES + 5)
        ]
        assert (
            helpers.request(shared, "concentrator_url", shared.info["headend"], "/api/readings")[0]
            == 200
        )
        assert select.select(stalled[:1], [], [], 5)[0]


def test_https_limits_connections_rate_and_compression(shared):
    consumer = new_meter(shared)["consumer"]
    context = tls(shared.info["ca"], consumer)
    address = _address(shared, "han_url")

    def status(connection, **headers):
        connection.request("GET", "/nothing", headers=headers)
        with connection.getresponse() as response:
            response.read()
            return response.status

    count = connection_limits.MAX_CONNECTIONS_EACH + 1
    connections = [http.client.HTTPSConnection(*address, context=context) for _ in range(count)]
    assert [status(each) for each in connections] == [404] * count
    assert select.select([connections[0].sock], [], [], 5)[0], "the oldest was not closed"
    assert status(connections[-1], **{"Content-Encoding": "gzip"}) == 415
    assert any(status(connections[-1]) == 429 for _ in range(10 * connection_limits.REQUEST_BURST))
