import asyncio
import itertools

from rjcache_node.sharing.turns import Turns

STEP = 0.001


def test_no_turn_is_long_however_many_have_work_and_a_newcomer_goes_first(turn_clock):
    async def scenario():
        turns, done, longest = Turns(), [], 0.0

        def work(name):
            turn_clock[0] += STEP
            done.append(name)

        async def task():
            await turns.give_way()
            work("task")

        for _ in range(1000):
            turns.put_off(lambda: work("backlog"))
        tasks = asyncio.gather(*(task() for _ in range(1000)))
        turns.put_off(lambda: work("newcomer"), is_backlog=False)
        while len(done) < 2001:
            began = turn_clock[0]
            await asyncio.sleep(0)
            longest = max(longest, turn_clock[0] - began)
        await tasks
        assert done[0] == "newcomer"
        assert longest < 40 * STEP

    asyncio.run(scenario())


def test_tasks_with_long_steps_get_a_turn_each_and_keep_their_order(turn_clock):
    async def scenario():
        turns, done, most = Turns(), [], 0

        async def task(number):
            await turns.give_way()
            turn_clock[0] += 50 * STEP
            done.append(number)

        tasks = asyncio.gather(*map(task, range(100)))
        while (before := len(done)) < 100:
            await asyncio.sleep(0)
            most = max(most, len(done) - before)
        await tasks
        assert done == list(range(100))
        assert most == 1

    asyncio.run(scenario())


def test_a_task_can_go_before_those_that_wait(turn_clock):
    async def scenario():
        turns, done = Turns(), []

        async def task(number):
            await turns.give_way(goes_first=number == 99)
            turn_clock[0] += 50 * STEP
            done.append(number)

        await asyncio.gather(*map(task, range(100)))
        # The first found the turn unused.
        assert done[:2] == [0, 99]

    asyncio.run(scenario())


def test_after_a_long_step_the_loop_has_turns_with_no_caller_s_work(turn_clock):
    async def scenario():
        turns, turn, done_at = Turns(), 0, []

        def work():
            turn_clock[0] += 0.5
            done_at.append(turn)

        for _ in range(3):
            turns.put_off(work)
        while len(done_at) < 3:
            await asyncio.sleep(0)
            turn += 1
        assert min(later - earlier for earlier, later in itertools.pairwise(done_at)) > 1

    asyncio.run(scenario())
