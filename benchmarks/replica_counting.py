"""Callers that count and read through a fault, and what their calls show, for any cache."""

import contextlib
import itertools
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from benchmarks import servers

_PAUSE = 0.005
_PATIENCE = 90


class Call(NamedTuple):
    """Times by `time.monotonic`."""

    key: str
    start: float
    end: float
    # The count. None if it failed, and 0 for a miss.
    found: int | None

    @property
    def seconds(self) -> float:
        return self.end - self.start


@contextlib.contextmanager
def calling(
    call: Callable[[str], int], keys: Sequence[str], failure: tuple[type[Exception], ...]
) -> Iterator[list[Call]]:
    """Another thread goes round the keys during this block, which starts after its first round."""
    calls: list[Call] = []
    is_over = threading.Event()

    def keep_calling() -> None:
        for name in itertools.cycle(keys):
            start, count = time.monotonic(), None
            with contextlib.suppress(*failure):
                count = call(name)
            calls.append(Call(name, start, time.monotonic(), count))
            if is_over.wait(_PAUSE):
                return

    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(keep_calling)
        try:
            servers.wait_for(lambda: len(calls) >= len(keys) or running.done(), "the first calls")
            yield calls
        finally:
            is_over.set()
        running.result()


def wait_until_back(calls: Sequence[Call], since: float, keys: int) -> None:
    """Until two whole rounds of the keys have succeeded, all begun after `since`."""

    def is_back() -> bool:
        last = calls[-2 * keys :]
        return all(call.start > since and call.found is not None for call in last)

    servers.wait_for(is_back, "calls to succeed again", _PATIENCE)


def failed(calls: Sequence[Call]) -> list[Call]:
    return [call for call in calls if call.found is None]


def time_away(calls: Sequence[Call], since: float) -> float:
    """To the end of the first call after the last that failed."""
    last = max((place for place, call in enumerate(calls) if call.found is None), default=None)
    return 0.0 if last is None else calls[last + 1].end - since


def lost_writes(increments: Sequence[Call]) -> int:
    """How many acknowledged increments were undone. Each key has just one writer."""
    lost, last = 0, dict[str, int]()
    for call in increments:
        if call.found is not None:
            lost += max(last.get(call.key, 0) + 1 - call.found, 0)
            last[call.key] = call.found
    return lost


def stale_reads(increments: Sequence[Call], reads: Sequence[Call]) -> int:
    """Hits that found less than had been acknowledged before they began."""
    events = [(call.end, False, call) for call in increments]
    events += [(call.start, True, call) for call in reads]
    stale, highest = 0, dict[str, int]()
    for _, is_read, call in sorted(events, key=lambda event: event[:2]):
        if call.found and is_read:
            stale += call.found < highest.get(call.key, 0)
        elif call.found:
            highest[call.key] = max(call.found, highest.get(call.key, 0))
    return stale
