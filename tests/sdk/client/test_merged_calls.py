import asyncio

import pytest

from rjcache import AsyncClient

pytestmark = pytest.mark.cluster


@pytest.fixture
def cache(cluster, namespace):
    return AsyncClient(cluster.url, namespace=namespace, strict=True, timeout=10)


def test_calls_go_on_after_every_task_was_cancelled_before_it_began(cache):
    async def main():
        await cache.put("key", "value")
        reading = asyncio.create_task(cache.get("key"))
        await asyncio.sleep(0)
        for task in asyncio.all_tasks() - {asyncio.current_task()}:
            task.cancel()
        await asyncio.wait([reading])
        return await asyncio.wait_for(cache.get("key"), 10)

    assert asyncio.run(main()) == "value"


def test_merging_does_not_go_through_the_task_factory_which_may_be_eager(cache):
    def refuse(_loop, _work, **_options):
        raise AssertionError("an eager factory would send the message before it had a key")

    async def main():
        await cache.put("key", "value")
        asyncio.get_running_loop().set_task_factory(refuse)
        try:
            return await cache.get("key")
        finally:
            asyncio.get_running_loop().set_task_factory(None)

    assert asyncio.run(main()) == "value"
