"""Run by a release's Python: its clients increment keys until standard input closes.

Each key has one caller. It prints "ready" once all have counted, and at the end, for each key,
what every call came to: a count, "maybe" or "no".
"""

import asyncio
import inspect
import itertools
import json
import sys
import threading
import time

from rjcache import AsyncClient, Client, Unavailable

settings = json.loads(sys.argv[1])
outcomes = {key: [] for key in settings["keys"]}
stopping = threading.Event()


async def result_of(call):
    return await call if inspect.isawaitable(call) else call


async def count(key, kind, url, timeout):
    cache, seen = kind(url, strict=True, timeout=timeout), outcomes[key]
    # It ends on a count, which shows what came of the calls before.
    while not (stopping.is_set() and isinstance(seen[-1], int)):
        try:
            seen.append(await result_of(cache.incr(key)))
        except Unavailable as error:
            seen.append("maybe" if error.maybe_applied else "no")
        await asyncio.sleep(0.01)
    await result_of(cache.close())


ways = itertools.product((Client, AsyncClient), settings["urls"], settings["timeouts"])
threads = [
    threading.Thread(target=asyncio.run, args=[count(key, *way)], daemon=True)
    for key, way in zip(outcomes, ways, strict=True)
]
for thread in threads:
    thread.start()
while not all(seen and isinstance(seen[-1], int) for seen in outcomes.values()):
    time.sleep(0.02)
print("ready", flush=True)
sys.stdin.read()
stopping.set()
for thread in threads:
    thread.join()
json.dump(outcomes, sys.stdout)
