# cython: annotation_typing=False
"""Keeping each turn of the event loop short, however many callers have work for it.

Renewing the lease takes several turns. Were every connection served in each, a flood would make
them so long that a healthy node was thrown out of the ring. A node that is in use begins a slice
every few milliseconds, so this is compiled where there is a compiler.
"""

import asyncio
import math
from collections import deque
from collections.abc import Callable

from rjcache._net import clocks
from rjcache_node.sharing.room import NoRoom

# Seconds in a slice of callers' work. One turn has at most two slices of new work, and one more for
# each queue of work that was put off.
_SLICE = 0.005
# So many tasks are woken in a turn. Those that find their slice over keep their places in line.
_TASKS_A_TURN = 16
# One command can outlast many slices, as a SORT can. After a turn of so many seconds, callers wait
# for so many more, in which a renewal gets all the turns that it needs.
_LONG_TURN, _REST = 0.2, 0.02


class Turns:
    def __init__(self) -> None:
        # When the current slice ends. Before then, a caller need not ask `is_over`.
        self.slice_ends = -math.inf
        self._has_begun_a_slice = False
        self._is_scheduled = False
        self._turn_began = 0.0
        # Work that was put off. Callers with little to do have their own queue, `_arrivals`, so
        # that they do not wait behind those with much.
        self._arrivals: deque[Callable[[], None]] = deque()
        self._backlogs: deque[Callable[[], None]] = deque()
        self._tasks: deque[asyncio.Event] = deque()
        # The end of the slice for the tasks last woken. It begins when the first of them runs.
        self._tasks_slice_ends = math.inf
        self._sent_back = 0

    def is_over(self) -> bool:
        """Whether callers have had their share of this turn."""
        if (now := clocks.now()) < self.slice_ends:
            return False
        if self._has_begun_a_slice:
            return True
        # A slice may span many short turns, so that those cost nothing here.
        self._has_begun_a_slice, self.slice_ends = True, now + _SLICE
        self._schedule()
        return False

    def check_time_for(self, size: int) -> None:
        """Raise `NoRoom` to put off a large read if others wait, as copying takes milliseconds."""
        if self._arrivals:
            raise NoRoom(size)

    def put_off(self, step: Callable[[], None], *, is_backlog: bool = True) -> None:
        (self._backlogs if is_backlog else self._arrivals).append(step)
        self._schedule()

    async def give_way(self, *, goes_first: bool = False) -> None:
        """Wait for a later turn if this one's slice is over. Call it between steps of long work."""
        if not self.is_over():
            return
        (self._tasks.appendleft if goes_first else self._tasks.append)(its_turn := asyncio.Event())
        while True:
            self._schedule()
            await its_turn.wait()
            self._tasks_slice_ends = min(self._tasks_slice_ends, clocks.now() + _SLICE)
            if clocks.now() <= self._tasks_slice_ends:
                return
            self._tasks.insert(self._sent_back, its_turn := asyncio.Event())
            self._sent_back += 1

    def _schedule(self) -> None:
        if not self._is_scheduled:
            self._is_scheduled, self._turn_began = True, clocks.now()
            asyncio.get_running_loop().call_soon(self._rest_or_go_on)

    def _rest_or_go_on(self) -> None:
        if clocks.now() - self._turn_began > _LONG_TURN:
            self._has_begun_a_slice = True
            asyncio.get_running_loop().call_later(_REST, self._next_turn)
        else:
            self._next_turn()

    def _next_turn(self) -> None:
        self._is_scheduled, began = False, clocks.now()
        self._tasks_slice_ends, self._sent_back = math.inf, 0
        try:
            for _ in range(min(len(self._tasks), _TASKS_A_TURN)):
                self._tasks.popleft().set()
            _serve(self._arrivals)
            _serve(self._backlogs)
        finally:
            self._has_begun_a_slice = False
            if self._arrivals or self._backlogs or self._tasks:
                self._schedule()
                self._turn_began = began


def _serve(steps: deque[Callable[[], None]]) -> None:
    ends = clocks.now() + _SLICE if steps else 0
    for _ in range(len(steps)):
        steps.popleft()()
        if clocks.now() > ends:
            return
