"""Rates of calls, from one caller or many, measured in turns."""

import asyncio
import itertools
import statistics
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from time import perf_counter
from typing import Any, NamedTuple

from benchmarks import servers
from benchmarks.figures import Effort, check

# The items that each caller goes through.
Shares = Sequence[Sequence[Any]]


class Case(NamedTuple):
    work: str
    client: str
    server_pids: Sequence[int]
    # Works for this many seconds, and returns each call's latency.
    run: Callable[[float], list[float]]
    keys_a_call: int = 1


@dataclass(frozen=True)
class Speed:
    work: str
    client: str
    keys_a_second: float
    p50_us: float
    p99_us: float
    server_cpu_us_a_key: float


def shares(items: Sequence[Any], callers: int) -> Shares:
    return [items[number::callers] for number in range(callers)]


def one_at_a_time(step: Callable[[Any], Any], items: Sequence[Any], seconds: float) -> list[float]:
    marks = [perf_counter()]
    for item in itertools.cycle(items):
        step(item)
        marks.append(perf_counter())
        if marks[-1] - marks[0] > seconds:
            break
    return [end - start for start, end in itertools.pairwise(marks)]


def in_threads(
    threads: ThreadPoolExecutor, step: Callable[[Any], Any], shares: Shares, seconds: float
) -> list[float]:
    running = [threads.submit(one_at_a_time, step, share, seconds) for share in shares]
    return [latency for thread in running for latency in thread.result()]


def in_tasks(
    runner: asyncio.Runner, call: Callable[[Any], Awaitable[Any]], shares: Shares, seconds: float
) -> list[float]:
    """Each item is an argument, and the result that it must give."""
    latencies: list[float] = []

    async def work(share: Sequence[Any], end: float) -> None:
        then = perf_counter()
        for argument, expected in itertools.cycle(share):
            check(await call(argument), expected)
            now = perf_counter()
            latencies.append(now - then)
            if (then := now) > end:
                return

    async def work_in_all() -> None:
        end = perf_counter() + seconds
        await asyncio.gather(*(work(share, end) for share in shares))

    runner.run(work_in_all())
    return latencies


def interleave(cases: Sequence[Case], effort: Effort) -> list[Speed]:
    """Every round runs every case, so that a slow spell of the machine falls on all alike."""
    rates: list[list[float]] = [[] for _ in cases]
    latencies: list[list[float]] = [[] for _ in cases]
    cpu = [0.0] * len(cases)
    for case in cases:
        case.run(effort.seconds_a_round / 2)
    for _ in range(effort.rounds):
        for index, case in enumerate(cases):
            cpu_before, start = servers.cpu_seconds(case.server_pids), perf_counter()
            calls = case.run(effort.seconds_a_round)
            rates[index].append(len(calls) * case.keys_a_call / (perf_counter() - start))
            cpu[index] += servers.cpu_seconds(case.server_pids) - cpu_before
            latencies[index] += calls
    return [
        Speed(
            case.work,
            case.client,
            keys_a_second=statistics.median(rates[index]),
            p50_us=statistics.median(latencies[index]) * 1e6,
            p99_us=sorted(latencies[index])[len(latencies[index]) * 99 // 100] * 1e6,
            server_cpu_us_a_key=cpu[index] / len(latencies[index]) / case.keys_a_call * 1e6,
        )
        for index, case in enumerate(cases)
    ]
