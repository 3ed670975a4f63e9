"""What lets one test body drive both clients."""

import asyncio
from concurrent.futures import ThreadPoolExecutor


class Awaited:
    """An AsyncClient with a Client's face. Calls from several threads are concurrent tasks."""

    def __init__(self, client, loop):
        self._client = client
        self._loop = loop

    def __getattr__(self, name):
        async def call(*args, **kwargs):
            return await getattr(self._client, name)(*args, **kwargs)

        def wait_for_call(*args, **kwargs):
            return asyncio.run_coroutine_threadsafe(call(*args, **kwargs), self._loop).result()

        return wait_for_call

    @property
    def counters(self):
        return self._client.counters

    def scan(self, *arguments):
        keys = self._client.scan(*arguments)

        async def gather():
            return [key async for key in keys]

        return iter(asyncio.run_coroutine_threadsafe(gather(), self._loop).result())

    def __enter__(self):
        assert self.__aenter__() is self._client
        return self

    def __exit__(self, *error):
        return self.__aexit__(*error)


def in_threads(work, count=8):
    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(work, range(count)))


def keys_by_home(cache, count=40):
    homes = {}
    for key in (f"key-{number}" for number in range(count)):
        homes.setdefault(cache.locate(key).home, []).append(key)
    return homes
