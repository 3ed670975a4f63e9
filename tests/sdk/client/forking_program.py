"""Uses a client, forks, and prints how each child fared. Run as: URL NAMESPACE SCENE."""

import asyncio
import os
import sys
import threading

from rjcache import AsyncClient, CacheError, Client

url, namespace, scene = sys.argv[1:]
options = {"namespace": namespace, "timeout": 20, "strict": True}
blocking, on_asyncio = Client(url, **options), AsyncClient(url, **options)
finished = threading.Event()


def work(name):
    batch = {f"{name}:{number}": name for number in range(10)}

    async def on_a_loop():
        await on_asyncio.put_many(batch)
        return await on_asyncio.get_many(batch)

    if scene == "open loop" and name == "parent":
        assert loop.run_until_complete(on_a_loop()) == batch
    elif scene in ("open loop", "closed loop"):
        assert asyncio.run(on_a_loop()) == batch
    else:
        blocking.put_many(batch)
        with Client(url, **options) as another:
            assert another.get_many(batch) == blocking.get_many(batch) == batch


def keep_working():
    while not finished.is_set():
        work("thread")


loop = asyncio.new_event_loop()
work("parent")
thread = threading.Thread(target=keep_working)
if scene == "busy thread":
    thread.start()
children = []
for name in "abc":
    if (child := os.fork()) == 0:
        try:
            work(name)
            os.write(1, b"worked\n")
        except CacheError as error:
            os.write(1, f"{error}\n".encode())
        sys.exit()
    children.append(child)
    work("parent")
assert [os.waitpid(child, 0)[1] for child in children] == [0, 0, 0]
work("parent")
finished.set()
