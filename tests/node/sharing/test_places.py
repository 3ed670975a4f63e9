import asyncio
from collections import Counter

from rjcache_node.sharing.places import Places


def test_callers_that_keep_coming_back_starve_nobody():
    async def scenario():
        places, served = Places(lambda: 2), Counter()

        async def keep_calling(caller):
            while served.total() < 1000:
                stay = await places.take()
                await asyncio.sleep(0)
                served[caller] += 1
                stay.end()

        await asyncio.gather(*map(keep_calling, range(20)))
        assert min(served[caller] for caller in range(20)) > 10

    asyncio.run(scenario())
