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


async def main(site: Site, meter: str, address: Address) -> None:
    stop = asyncio.Event()
    with closing(Generator(meters_of(site, lambda _: address, [meter]), 0, 1000)) as generator:
        await generator.connect()
        print("connected", flush=True)
        asyncio.get_running_loop().add_reader(sys.stdin, stop.set)
        stretch = await generator.run(_RATE, stop)
        asyncio.get_running_loop().remove_reader(sys.stdin)
        await generator.drain(60)
    print(json.dumps(stretch.latencies.summary_ms()))


if __name__ == "__main__":
    asyncio.run(main(Site(sys.argv[1]), sys.argv[2], Address(sys.argv[3], int(sys.argv[4]))))
