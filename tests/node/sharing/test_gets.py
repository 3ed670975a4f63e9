import asyncio

from tests.support.redis_node import lone_server

KEY = b"\0key"


def test_a_get_shares_only_a_request_that_is_sent_after_it_began():
    async def scenario():
        server = lone_server(2**20)
        router, gets = server.node.router, server.cluster.gets
        network, asked, may_reply = router.sender.network, [], asyncio.Event()
        call = network.call

        async def call_and_hold_the_reply(member, request):
            reply = await call(member, request)
            if reply.values:
                asked.append(reply.values[0])
                await may_reply.wait()
            return reply

        network.call = call_and_hold_the_reply
        gets_after = {}
        for value in (b"first", b"second", b"third", b"third"):
            await router.writer.put(KEY, value, 0, None)
            for _ in range(50):
                got = asyncio.get_running_loop().create_future()
                gets.start(KEY, got.set_result)
                gets_after.setdefault(value, []).append(got)
            while len(asked) < min(len(gets_after), 2):
                await asyncio.sleep(0)
        assert asked == [b"first", b"second"]
        may_reply.set()
        for value, started in gets_after.items():
            assert set(await asyncio.gather(*started)) == {(value, 0)}
        assert asked == list(gets_after)

    asyncio.run(scenario())
