"""Gets that a node makes for its callers. Those of one key share a request, and so one value.

A get may share only a request that is sent after it began, or it could miss a write that came in
between. So a key may have two requests under way, and later gets then gather for a third. With only
one, many a pipeline would wait for two round trips.
"""

from collections import Counter
from collections.abc import Callable
from typing import Any

from rjcache._core.cluster.ring import Member
from rjcache._core.collections import NotAValue
from rjcache._core.limits import BATCH_KEYS
from rjcache._core.routing.delivery import Got, OverBudget
from rjcache._core.runtime import Loop
from rjcache._errors import Unavailable
from rjcache_node.core.fast_path.interface import Declined, OnLarge
from rjcache_node.core.node import Node
from rjcache_node.sharing.post import report
from rjcache_node.sharing.room import Claim, ClaimBudget, Lane, NoRoom

# Bytes of values that the gets in one message may bring. Past this, each get is retried alone.
_MERGED_VALUES = 16 * 2**20
_MOST_UNDER_WAY = 2
# A sentinel: retry this get alone. It is returned, since raising it would keep the values alive in
# a reference cycle.
ASK_ALONE = Unavailable("the values are too large to be read together")

# It is given a `Got`, or the exception that came in its place.
OnGot = Callable[[Any], None]


class SharedGets:
    def __init__(self, node: Node, loop: Loop, lane: Lane) -> None:
        self._node = node
        self._view, self._reader = node.router.view, node.router.reader
        self._lane = lane
        self._loop = loop
        # By home: the keys for the message that goes on the next turn.
        self._gathering: dict[Member, list[bytes]] = {}
        # By key: those who wait for a request that has not been sent yet.
        self._next: dict[bytes, list[OnGot]] = {}
        # By key: how many requests have been sent, and not answered.
        self._under_way: Counter[bytes] = Counter()

    def start(self, key: bytes, on_got: OnGot, is_alone: bool = False) -> None:
        """Begin a get, or join one that has not been sent yet."""
        waiting = self._next.get(key)
        if waiting is not None:
            waiting.append(on_got)
            return
        self._next[key] = [on_got]
        if self._under_way.get(key, 0) < _MOST_UNDER_WAY:
            self._send_soon(key, is_alone)

    async def get(self, key: bytes, on_large: OnLarge = None, *, is_alone: bool = False) -> Got:
        got: Any = self._node.fast_path.get_with_encoding(key, self._loop.now(), on_large)
        while got is ASK_ALONE or isinstance(got, Declined):
            got = await self._ask(key, is_alone or got is ASK_ALONE)
        if isinstance(got, Exception) and not isinstance(got, Unavailable | NotAValue):
            raise got
        return got  # type: ignore[no-any-return]

    async def _ask(self, key: bytes, is_alone: bool) -> Any:
        waiter = self._loop.new_waiter()
        # Its caller may have been cancelled.
        self.start(key, lambda got: None if waiter.done() else waiter.set_result(got), is_alone)
        return await waiter

    def _send_soon(self, key: bytes, is_alone: bool) -> None:
        ring = self._view.ring
        if is_alone or ring is None:
            self._loop.start(self._send(None, [key]), report)
            return
        keys = self._gathering.get(home := ring.home(key))
        if keys is None or len(keys) == BATCH_KEYS:
            keys = self._gathering[home] = []
            self._loop.start(self._send(home, keys), report)
        keys.append(key)

    async def _send(self, home: Member | None, keys: list[bytes]) -> None:
        if home and self._gathering.get(home) is keys:
            del self._gathering[home]
        waiting = [self._next.pop(key) for key in keys]
        self._under_way.update(keys)
        gots: list[Any]
        try:
            budget = ClaimBudget(Claim(self._lane), _MERGED_VALUES) if len(keys) > 1 else None
            gots = await self._reader.get_many(keys, budget=budget)
        except (OverBudget, NoRoom):
            gots = [ASK_ALONE] * len(keys)
        except Exception as error:
            gots = [error] * len(keys)
        # From here on, those who keep a value answer for its memory.
        budget = None
        self._come_back(keys, waiting, gots)

    def _come_back(self, keys: list[bytes], waiting: list[list[OnGot]], gots: list[Any]) -> None:
        for key in keys:
            count = self._under_way.pop(key)
            if count > 1:
                self._under_way[key] = count - 1
            if count == _MOST_UNDER_WAY and key in self._next:
                self._send_soon(key, len(keys) == 1)
        for callers, got in zip(waiting, gots, strict=True):
            for on_got in callers:
                on_got(got)
