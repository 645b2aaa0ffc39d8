"""What the link costs at 2000 tags that change every second, beside a plain asyncua subscription.

Run `python -m benchmarks.opcua_link` after `npm ci --prefix tests/node`. The server is node-opcua.
"""

import asyncio
import time

from asyncua import Client

from tests.support.links import linked
from tests.support.node import NodePlant, until

NAMES = [f"T{number}" for number in range(2000)]
SECONDS = 10


class Counter:
    count = 0

    def datachange_notification(self, *_):
        self.count += 1


async def cost(plant, count, first):
    """CPU seconds per second, without those of the thread that drives the server."""
    await until(lambda: count() >= len(NAMES))
    began = time.thread_time()
    for second in range(SECONDS):
        values = [{"tag": name, "value": first + second} for name in NAMES]
        await asyncio.gather(asyncio.to_thread(plant.set_many, values=values), asyncio.sleep(1))
    await until(lambda: count() >= len(NAMES) * (SECONDS + 1))
    return (time.thread_time() - began) / SECONDS


async def main():
    plant = NodePlant()
    plant.start(tags=[{"tag": name} for name in NAMES])
    async with linked(plant.url, NAMES) as seen:
        arrived = Counter()
        seen.on_sample = arrived.datachange_notification
        ours = await cost(plant, lambda: arrived.count, first=1)
        assert not seen.link.status().dropped
    async with Client(plant.url, timeout=30, watchdog_intervall=30) as client:
        arrived = Counter()
        subscription = await client.create_subscription(100, arrived)
        nodes = [client.get_node(f"ns=2;s={name}") for name in NAMES]
        await subscription.subscribe_data_change(nodes, queuesize=100, sampling_interval=500)
        plain = await cost(plant, lambda: arrived.count, first=100)
    print(f"link: {ours:.1%} of a core; plain asyncua: {plain:.1%}; ratio {ours / plain:.2f}; nothing lost")


if __name__ == "__main__":
    asyncio.run(main())
