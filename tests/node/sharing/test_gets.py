import asyncio

from tests.support.redis_node import lone_server

KEY = b"\0key"


def test_a_get_shares_only_a_request_that_is_sent_after_it_began():
    async def scenario():
        server = lone_server(2**20)
        router, gets = server.node.router, server.cluster.gets
        network, asked, may_reply = router.sender.network, [], asyncio.Event()
        call = network.call
        await router.fast_path.put(KEY, b"old", 0, None)

        async def call_and_hold_the_reply(member, request):
            reply = await call(member, request)
            if reply.values:
                asked.append(reply.values[0])
                await may_reply.wait()
            return reply

        network.call = call_and_hold_the_reply
        early = [gets.start(KEY) for _ in range(50)]
        while not asked:
            await asyncio.sleep(0)
        await router.fast_path.put(KEY, b"new", 0, None)
        late = [gets.start(KEY) for _ in range(50)]
        may_reply.set()
        assert set(await asyncio.gather(*early)) == {(b"old", 0)}
        assert set(await asyncio.gather(*late)) == {(b"new", 0)}
        assert asked == [b"old", b"new"]

    asyncio.run(scenario())
