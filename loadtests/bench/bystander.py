"""One meter that keeps sending until stdin closes, and then prints its ack latencies.

It has a process of its own, because the generator is busy during a storm.
"""

import asyncio
import json
import sys
from contextlib import closing

from loadtests.load.generator import Generator, meters_of
from vsmgw.site import Site
from vsmgw.site.layout import Address

_RATE = 20
_WINDOW = 1000


async def main(site: Site, meter: str, address: Address) -> None:
    stop = asyncio.Event()
    meters = meters_of(site, lambda _: address, [meter])
    with closing(Generator(meters, seed=0, window=_WINDOW)) as generator:
        await generator.connect()
        print("connected", flush=True)
        asyncio.get_running_loop().add_reader(sys.stdin, stop.set)
        load = await generator.run(_RATE, stop)
        asyncio.get_running_loop().remove_reader(sys.stdin)
        await generator.drain(60)
    print(json.dumps(load.latencies.summary_ms()))


if __name__ == "__main__":
    root, meter_id, host, port = sys.argv[1:]
    asyncio.run(main(Site(root), meter_id, Address(host, int(port))))
