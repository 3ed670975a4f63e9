"""How far one node goes past `max_memory` while collections of all types grow without end."""

import contextlib
import itertools
import math
import random
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from benchmarks import servers
from benchmarks.collection_kinds import KINDS, LIST, Kind
from benchmarks.figures import Effort, Figure, check
from rjcache import Client
from rjcache._tools.chaos.redis_wire import ErrorReply, Reply, encoded, read_reply
from rjcache.testing import LocalCluster

# A write's template has these in place of its key, and of what makes its members new.
_KEY, _SERIAL = "K" * 16, "S" * 8
_TEMPLATES_A_KIND = 16
# Members are mostly short, since overheads then count for most.
_PADDINGS = (0, 0, 4, 8, 16, 40)
_MEMBERS_A_PIPELINE = 2000
_TIMES_THE_LIMIT = 3
# Of its limit. A node that takes more without evicting is not counting them.
_MOST_MEMBERS_A_BYTE = 0.2
_REFUSAL = "the collection would be over"


class Load(NamedTuple):
    name: str
    side_by_side: int
    members_a_write: int
    # A collection gets up to so many writes. With `None`, it grows until one is refused.
    most_writes: int | None


SMALL = Load("small", side_by_side=2000, members_a_write=5, most_writes=6)
LARGE = Load("many large", side_by_side=40, members_a_write=100, most_writes=None)
# So few that they reach a collection's limit before they are evicted.
HUGE = Load("a few huge", side_by_side=len(KINDS), members_a_write=100, most_writes=None)
# For each phase of a mix, how many times over each of its loads would fill the node.
_MIXES: dict[str, list[dict[Load, float]]] = {
    "small and large at once": [{SMALL: 1.5, LARGE: 1.5}],
    "large, then small": [{LARGE: 1.5}, {SMALL: _TIMES_THE_LIMIT}],
    "small, then large": [{SMALL: 1.5}, {LARGE: _TIMES_THE_LIMIT}],
}


class _Writer:
    """Sends from templates, since encoding millions of members would take longer than the node."""

    def __init__(self, load: Load) -> None:
        self._load = load
        self._rng = random.Random(1)
        self._kinds = [KINDS[place % len(KINDS)] for place in range(load.side_by_side)]
        self._templates = {
            kind.name: [self._template(kind) for _ in range(_TEMPLATES_A_KIND)] for kind in KINDS
        }
        self._keys = [self._new_key() for _ in self._kinds]
        self._writes = [0] * load.side_by_side
        self._places = itertools.cycle(range(load.side_by_side))
        self._serials = itertools.count()

    def write(self, node: "_Node") -> None:
        """One pipeline."""
        count = _MEMBERS_A_PIPELINE // self._load.members_a_write
        places = list(itertools.islice(self._places, count))
        replies = node.exchange([self._command(place) for place in places])
        refused = set()
        for place, reply in zip(places, replies, strict=True):
            if self._is_refusal(reply):
                refused.add(place)
            elif self._kinds[place] is LIST and isinstance(reply, int):
                # It may have been evicted meanwhile, so its length is not known.
                check(reply > 0 and reply % self._load.members_a_write == 0, True)
            else:
                check(reply, self._load.members_a_write)
        for place in refused:
            self._keys[place] = self._new_key()
        node.refusals += len(refused)

    def _command(self, place: int) -> bytes:
        if most := self._load.most_writes:
            if not self._writes[place]:
                self._keys[place], self._writes[place] = self._new_key(), self._rng.randint(1, most)
            self._writes[place] -= 1
        serial = next(self._serials)
        template = self._rng.choice(self._templates[self._kinds[place].name])
        keyed = template.replace(_KEY.encode(), self._keys[place], 1)
        return keyed.replace(_SERIAL.encode(), b"%08x" % serial)

    def _template(self, kind: Kind) -> bytes:
        paddings = self._rng.choices(_PADDINGS, k=self._load.members_a_write)
        members = [f"{_SERIAL}:{at}{'-' * padding}" for at, padding in enumerate(paddings)]
        return encoded(kind.adding(_KEY, members))

    def _new_key(self) -> bytes:
        return b"%04x" % self._load.side_by_side + self._rng.randbytes(6).hex().encode()

    def _is_refusal(self, reply: Reply) -> bool:
        may_be_refused = self._load.most_writes is None
        return may_be_refused and isinstance(reply, ErrorReply) and _REFUSAL in reply.message


class _Node:
    def __init__(self, stack: contextlib.ExitStack, limit: int) -> None:
        cluster = stack.enter_context(LocalCluster(1, max_memory=limit))
        (address,), (self._pid,) = servers.redis_side(cluster)
        self._cache = stack.enter_context(Client(cluster.url, strict=True, timeout=10))
        self._socket = stack.enter_context(servers.connect(address))
        self._replies = stack.enter_context(self._socket.makefile("rb"))
        self._limit = limit
        self._idle = servers.resident_bytes(self._pid)
        self.refusals = 0

    def exchange(self, commands: Sequence[bytes]) -> list[Reply]:
        self._socket.sendall(b"".join(commands))
        return [read_reply(self._replies) for _ in commands]

    def evictions(self) -> int:
        return self._cache.status().nodes[0].evictions or 0

    def fill(self, writer: _Writer) -> int:
        """Returns how many pipelines it took until the first eviction."""
        for sent in range(1, int(self._limit * _MOST_MEMBERS_A_BYTE) // _MEMBERS_A_PIPELINE):
            writer.write(self)
            if self.evictions():
                return sent
        raise AssertionError("the node evicts nothing")

    def overfill(self, pipelines: Sequence[_Writer]) -> None:
        before = self.evictions()
        for writer in pipelines:
            writer.write(self)
        check(self.evictions() > before, True)

    def peak(self, mix: str) -> Figure:
        used = (servers.resident_bytes(self._pid, peak=True) - self._idle) / self._limit
        return Figure(f"peak above idle / max_memory, collections: {mix}", used, "x", at_most=1.25)


def measure(effort: Effort) -> Iterator[Figure]:
    # What a member costs is up to the node, so each load first shows how much of it fits.
    fitting: dict[Load, int] = {}
    for load in (SMALL, LARGE, HUGE):
        with contextlib.ExitStack() as stack:
            node, writer = _Node(stack, effort.max_memory), _Writer(load)
            fitting[load] = node.fill(writer)
            node.overfill([writer] * fitting[load] * (_TIMES_THE_LIMIT - 1))
            yield node.peak(load.name)
            if load is HUGE:
                yield Figure(
                    f"collections that reached their limit: {load.name}", node.refusals, ""
                )
    for mix, phases in _MIXES.items():
        with contextlib.ExitStack() as stack:
            node = _Node(stack, effort.max_memory)
            for phase in phases:
                pipelines: list[_Writer] = []
                for load, times in phase.items():
                    pipelines += [_Writer(load)] * math.ceil(times * fitting[load])
                random.Random(1).shuffle(pipelines)
                node.overfill(pipelines)
            yield node.peak(mix)
