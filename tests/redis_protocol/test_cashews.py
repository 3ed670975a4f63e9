"""cashews' tags, each of which is a set of keys. It swallows errors, so these look at effects."""

import asyncio
import itertools

import cashews
import pytest

pytestmark = pytest.mark.cluster


def with_caches(urls, use):
    """Runs `use` with a cache at each node."""

    async def main():
        caches = [cashews.Cache() for _ in urls]
        for cache, url in zip(caches, urls, strict=True):
            # Its default, one second, can pass on a busy machine.
            cache.setup(url, socket_timeout=30)
        try:
            await use(*caches)
        finally:
            for cache in caches:
                await cache.close()

    asyncio.run(main())


def test_deleting_a_tag_makes_only_its_functions_run_again(urls):
    numbers = itertools.count()

    async def use(one, other, _):
        @one(ttl="1h", key="orders:{user}:{page}", tags=["orders", "user:{user}"])
        async def orders(user, page):
            return next(numbers)

        async def read_all():
            return [await orders(user, page) for user in ("ada", "bob") for page in (1, 2)]

        assert await read_all() == await read_all() == [0, 1, 2, 3]
        await other.delete_tags("user:ada")
        assert await read_all() == [4, 5, 2, 3]
        await other.delete_tags("orders")
        assert await read_all() == [6, 7, 8, 9]

    with_caches(urls, use)


def test_a_large_tag_loses_no_key_to_concurrent_writers(urls, callers):
    keys = [f"item:{number}" for number in range(330)]

    async def write(cache, share):
        for key in share:
            await cache.set(key, "value", expire=1000, tags=["items"])

    async def use(*caches):
        await caches[0].set("untagged", "value")
        await asyncio.gather(*(write(cache, keys[at::3]) for at, cache in enumerate(caches)))
        assert await caches[0].get_many(*keys) == ("value",) * len(keys)
        assert callers[0].ask("SCARD", "_tag:items") == len(keys)
        assert 800 < callers[0].ask("TTL", "_tag:items") <= 1000
        await caches[1].delete_tags("items")
        assert callers[0].ask("KEYS", "*") == [b"untagged"]

    with_caches(urls, use)
