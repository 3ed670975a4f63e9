"""Server CPU for a Redis command: one node beside Redis, and three beside twemproxy.

A ratio is the rival's CPU over ours, so above 1 is better. All of a side's processes share one
core, and the driver has another. To measure only some rows:

    for figure in compare([row for row in ROWS if "INCR" in row.name], FULL):
        print(figure)
"""

import contextlib
import shutil
import statistics
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from benchmarks import servers
from benchmarks.figures import Effort, Figure
from benchmarks.redis_driver import Driver, Plan, Shape, Turn
from benchmarks.redis_work import COMMON, LOCK_RELEASE, RATE_LIMIT, Work
from rjcache.testing import LocalCluster

SINGLE = Shape(connections=50, depth=1)
PIPELINED = Shape(connections=50, depth=16)
_ONE_DEEP_PIPELINE = Shape(connections=1, depth=400)
# About how many keys Redis gets through in a second. It sets the length of a plan.
_PACE = {SINGLE: 100_000, PIPELINED: 400_000, _ONE_DEEP_PIPELINE: 200_000}
_MOST_ROUNDS = 7
_OURS, _VALKEY = "rjcache", "Valkey"


class Row(NamedTuple):
    work: Work
    shape: Shape
    nodes: int
    at_least: float

    @property
    def name(self) -> str:
        pipeline = f" x{self.shape.depth}" if self.shape.depth > 1 else ""
        return f"{self.work.name}{pipeline} on {'one node' if self.nodes == 1 else 'three nodes'}"


ROWS = (
    *(Row(work, shape, 1, 0.9) for shape in (SINGLE, PIPELINED) for work in COMMON),
    Row(LOCK_RELEASE, SINGLE, 1, 0.3),
    *(Row(work, shape, 3, 1) for shape in (SINGLE, PIPELINED) for work in COMMON),
    Row(RATE_LIMIT, _ONE_DEEP_PIPELINE, 3, 0.5),
)


def measure(effort: Effort) -> Iterator[Figure]:
    return compare(ROWS, effort)


def compare(rows: Sequence[Row], effort: Effort) -> Iterator[Figure]:
    for nodes in sorted({row.nodes for row in rows}):
        with _sides(nodes) as sides:
            for row in rows:
                if row.nodes == nodes:
                    yield from _figures(row, _turns(row, sides, effort))


@contextlib.contextmanager
def _sides(nodes: int) -> Iterator[dict[str, servers.Servers]]:
    with contextlib.ExitStack() as stack:
        cluster = stack.enter_context(LocalCluster(nodes))
        sides = {_OURS: servers.redis_side(cluster)}
        if nodes > 1:
            sides["twemproxy"] = stack.enter_context(servers.twemproxy(nodes))
        else:
            sides["Redis"] = stack.enter_context(servers.redis_servers(1))
            if shutil.which("valkey-server"):
                sides[_VALKEY] = stack.enter_context(servers.redis_servers(1, "valkey-server"))
        with servers.pinned([pid for side in sides.values() for pid in side.pids], apart=True):
            yield sides


def _turns(row: Row, sides: Mapping[str, servers.Servers], effort: Effort) -> dict[str, list[Turn]]:
    seconds = 2 * effort.seconds_a_round
    visits = min(int(_PACE[row.shape] * seconds), effort.entries // 4)
    plan = Plan(row.work, row.shape, visits)
    turns: dict[str, list[Turn]] = {name: [] for name in sides}
    with contextlib.ExitStack() as stack:
        drivers = {
            name: stack.enter_context(contextlib.closing(Driver(plan, side)))
            for name, side in sides.items()
        }
        # In turns, so that a slow spell of the machine falls on all alike.
        for _ in range(min(effort.rounds, _MOST_ROUNDS)):
            for name, driver in drivers.items():
                turns[name].append(driver.take_turn(seconds))
    return turns


def _figures(row: Row, turns: Mapping[str, Sequence[Turn]]) -> Iterator[Figure]:
    costs = {name: [turn.microseconds_a_command for turn in each] for name, each in turns.items()}
    ours = costs.pop(_OURS)
    yield Figure(f"{row.name}: CPU a command", statistics.median(ours), "us")
    for rival, theirs in costs.items():
        ratio = statistics.median(its / mine for its, mine in zip(theirs, ours, strict=True))
        target = None if rival == _VALKEY else row.at_least
        yield Figure(f"{row.name}: {rival}'s CPU over ours", ratio, "x", at_least=target)
    # A server that waits for the driver pays for waking up, and so looks dearer than it is.
    busy = min(statistics.median(turn.busy for turn in each) for each in turns.values())
    yield Figure(f"{row.name}: least busy side", 100 * busy, "%")
