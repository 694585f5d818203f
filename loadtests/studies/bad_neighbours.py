"""One good meter's ack latency, beside a meter that floods and 500 handshakes that stall.

    python -m loadtests.studies.bad_neighbours

It makes a throwaway site on loopback in ./out. The exit code is 1 if a p99 passes 100 ms.
"""

import multiprocessing
import socket
import ssl
import sys
import time
from contextlib import closing, suppress
from decimal import Decimal
from pathlib import Path

from loadtests import interrupts, sites
from loadtests.load.generator import Generator, meters_of
from loadtests.workspace import work_folder
from meter_emulator.encoders import encode_sml
from vsmgw.fleet.deployment import Deployment
from vsmgw.fleet.orchestrators import open_fleet
from vsmgw.metering.reading import Reading, Value
from vsmgw.mqtt import packets
from vsmgw.pki.tls import client_context
from vsmgw.site import Site
from vsmgw.site.layout import Address

SECONDS = 20
RATE = 50
WINDOW = 1000
LIMIT_MS = 100
STALLED = 500
# Less than the gateway waits for a handshake.
STALL_S = 8
BURST_BYTES = 60_000
# MQTT 3.1.1 with a clean session, no keep-alive and an empty client id.
CONNECT = packets.packet(packets.CONNECT, packets.prefixed(b"MQTT") + b"\4\2\0\0\0\0")
FRAMES = b"".join(
    encode_sml(Reading(None, {"1-0:1.8.0": Value(Decimal(n + 1), "Wh")}), sequence=n)
    for n in range(300)
)
# By name: the last part of the topic, and the payload.
FLOODS = {
    "readings": ("readings", b'{"time":"2026-01-14T07:15:00Z","values":{"1-0:1.8.0":1}}'),
    "invalid JSON": ("readings", b"[" * 2000),
    "long SML messages": ("sml", FRAMES),
}


def flood(root: Path, address: Address, meter: str, kind: str, payload: bytes) -> None:
    """At QoS 0, which nothing but the gateway's own push-back slows."""
    site = Site(root)
    context = client_context(site.ca_cert, *site.client("meter", meter))
    topic = packets.prefixed(f"meters/{meter}/{kind}".encode())
    burst = packets.packet(packets.PUBLISH, topic + payload) * (1 + BURST_BYTES // len(payload))
    with context.wrap_socket(socket.create_connection(address), server_hostname="localhost") as tls:
        tls.sendall(CONNECT)
        end = time.monotonic() + SECONDS + 5
        while time.monotonic() < end:
            tls.sendall(burst)


def stall(address: Address) -> None:
    """Each sends a real ClientHello and no more. All come anew before the gateway ends them."""
    hello = ssl.MemoryBIO()
    with suppress(ssl.SSLWantReadError):
        client = ssl.create_default_context().wrap_bio(ssl.MemoryBIO(), hello, server_hostname="x")
        client.do_handshake()
    data = hello.read()
    for _ in range(SECONDS // STALL_S + 1):
        stalled = [socket.create_connection(address) for _ in range(STALLED)]
        for each in stalled:
            each.sendall(data)
        time.sleep(STALL_S)
        for each in stalled:
            each.close()


async def measure(work: Path) -> float:
    """Returns the good meter's worst p99, in ms."""
    fleet = open_fleet(sites.make_site(work / "site", Deployment("process"), 1 + len(FLOODS)))
    await fleet.up(lambda _: None)
    good, *bad = fleet.registry.meters
    address = fleet.address("h1")
    spawn = multiprocessing.get_context("spawn")
    worst_ms = 0.0
    good_meter = meters_of(fleet.site, fleet.address, [good])
    with closing(Generator(good_meter, seed=1, window=WINDOW)) as generator:
        await generator.connect()
        for meter, (name, message) in zip(bad, FLOODS.items(), strict=True):
            neighbours = [
                spawn.Process(target=flood, args=(fleet.site.root, address, meter, *message)),
                spawn.Process(target=stall, args=(address,)),
            ]
            for each in neighbours:
                each.start()
            try:
                load = await generator.run(RATE, SECONDS)
                await generator.drain(60)
                assert all(each.is_alive() for each in neighbours), "a neighbour gave up early"
            finally:
                for each in neighbours:
                    each.kill()
            assert load.acknowledged == sum(load.series.sent)
            ack_ms = load.latencies.summary_ms()
            print(f"flood of {name}: p50 {ack_ms['p50']:.1f} ms, p99 {ack_ms['p99']:.1f} ms")
            worst_ms = max(worst_ms, ack_ms["p99"])
    return worst_ms


if __name__ == "__main__":
    with work_folder(Path("out", "bad-neighbours")) as folder:
        worst_p99_ms = interrupts.run(measure(folder))
    sys.exit(0 if worst_p99_ms <= LIMIT_MS else 1)
