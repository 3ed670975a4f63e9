"""What a router believes about the cluster, and how it finds out more.

All of it can be fetched again, and none of it is trusted: nodes check every request themselves.
Threads may share a `View`. Each change is one assignment, and losing a race costs a retry.
"""

from collections.abc import Awaitable, Callable, Sequence
from typing import NamedTuple

from rjcache._core.cluster.loads import LoadTable
from rjcache._core.cluster.ring import Member, Ring
from rjcache._core.routing.hints import Hints
from rjcache._core.routing.network import Failure, Network
from rjcache._core.routing.requests import new_request
from rjcache._core.runtime import Clock
from rjcache._errors import Unauthorized, Unavailable
from rjcache.v1 import node_pb2 as pb

# Given the seconds that it may take, the addresses at which to ask for a first ring.
Discover = Callable[[float], Awaitable[Sequence[Member]]]

_PROBE_INTERVAL = 0.25
# Probes are hasty, so a member that is only far away gets a full try now and then.
_SUSPICION_LASTS = 10.0
_MEMBERS_ASKED = 3


class _Suspicion(NamedTuple):
    cause: str
    since: float
    next_probe: float


class View:
    def __init__(self, clock: Clock, network: Network, discover: Discover, timeout: float) -> None:
        self._clock = clock
        self._network = network
        self._discover = discover
        self._timeout = timeout
        self.ring: Ring | None = None
        self.loads = LoadTable()
        # By incarnation: members that failed to answer, and are not waited for again until they do.
        self.suspects: dict[int, _Suspicion] = {}
        self.hints = Hints(clock.random_id() % 2**16)
        self._turn = 0
        self._lost: _Suspicion | None = None

    def request(self, ring: Ring, member: Member, op: pb.Op.ValueType, wait: float) -> pb.Request:
        return new_request(op, member.incarnation, ring.id, self.loads.version, wait)

    def learn(self, member: Member, reply: pb.Reply | Failure) -> str:
        """Take in what an answer shows. Returns why the request was not served, or ""."""
        if isinstance(reply, Failure):
            return self._suspect(member, reply.cause)
        if reply.HasField("view"):
            self._update(reply.view)
        if reply.status == pb.STATUS_OK:
            return ""
        if reply.status in (pb.STATUS_FENCED, pb.STATUS_MISDIRECTED):
            return self._suspect(member, reply.error)
        return f"node {member.id}: {reply.error}"

    def adopt(self, ring: Ring, *, even_if_older: bool = False) -> Ring:
        if (known := self.ring) is not None:
            is_older = ring.id.cluster == known.id.cluster and ring.id.epoch < known.id.epoch
            if ring.id == known.id or (is_older and not even_if_older):
                return known
        self.ring = ring
        self.suspects = {}
        return ring

    async def connect(self, deadline: float) -> Ring:
        """The ring, fetched first if there is none. Raises `Unavailable`."""
        if self.ring is not None:
            return self.ring
        if self._lost and self._clock.now() < self._lost.next_probe:
            raise Unavailable(self._lost.cause)
        try:
            return await self._ask_seeds(deadline)
        except Unavailable as error:
            # Only a wait is worth sparing the next caller. A refusal comes at once anyway.
            now = self._clock.now()
            if deadline - now < self._timeout / 2:
                self._lost = _Suspicion(str(error), now, now + _PROBE_INTERVAL)
            raise

    def is_suspect(self, member: Member) -> bool:
        suspicion = self.suspects.get(member.incarnation)
        if suspicion and self._clock.now() - suspicion.since > _SUSPICION_LASTS:
            self.suspects.pop(member.incarnation, None)
            return False
        return suspicion is not None

    async def check_on(self, ring: Ring, member: Member, deadline: float) -> str:
        """Why a member should not be called now, or "". The ring may be newer afterwards."""
        suspicion = self.suspects.get(member.incarnation)
        now = self._clock.now()
        if suspicion is None or not self.is_suspect(member):
            return ""
        if now < suspicion.next_probe:
            return suspicion.cause
        wait = self._timeout / 10
        if await self._ping(ring, member, min(deadline - now, wait)):
            self.suspects.pop(member.incarnation, None)
            return ""
        await self.refresh(ring, deadline)
        # A probe that was cut short by one caller's deadline must not speak for the next caller.
        if deadline - now >= wait:
            next_probe = self._clock.now() + _PROBE_INTERVAL
            self.suspects[member.incarnation] = suspicion._replace(next_probe=next_probe)
        return suspicion.cause

    async def refresh(self, ring: Ring, deadline: float) -> None:
        """Ask some other member for a newer ring, or failing that, the URL's hosts."""
        others = [member for member in ring.members if member.incarnation not in self.suspects]
        for member in self._in_turn(others)[:_MEMBERS_ASKED]:
            wait = min(deadline - self._clock.now(), self._timeout / 5)
            if self.ring is not ring or await self._ping(ring, member, wait):
                return
        try:
            await self._ask_seeds(min(deadline, self._clock.now() + self._timeout / 4))
        except Unavailable:
            return

    async def _ping(self, ring: Ring, member: Member, wait: float) -> bool:
        if wait <= 0:
            return False
        reply = await self._network.call(member, self.request(ring, member, pb.OP_VIEW, wait))
        return not self.learn(member, reply)

    async def _ask_seeds(self, deadline: float) -> Ring:
        seeds = self._in_turn(await self._discover(deadline - self._clock.now()))
        causes = []
        fallback, refusal, has_answered = None, "", False
        for position, seed in enumerate(seeds):
            wait = (deadline - self._clock.now()) / min(len(seeds) - position, 3)
            if wait <= 0:
                break
            try:
                reply = await self._network.call(seed, pb.Request(op=pb.OP_VIEW, timeout=wait))
            except Unauthorized as error:
                # It may be that one node whose token is wrong.
                refusal = str(error)
                continue
            if isinstance(reply, Failure):
                causes.append(f"{seed.id}: {reply.cause}")
            elif not reply.view.ring:
                causes.insert(0, f"{seed.id}: {reply.error}")
                has_answered = True
            elif reply.status == pb.STATUS_OK:
                # The URL says which cluster is meant, so this ring counts even if it looks older.
                self.loads = LoadTable(reply.view.loads)
                return self.adopt(Ring.decode(reply.view.ring), even_if_older=True)
            else:
                fallback = reply.view.ring
        if fallback is not None and self.ring is None:
            return self.adopt(Ring.decode(fallback))
        if refusal:
            raise Unauthorized(refusal)
        if has_answered:
            raise Unavailable(f"the cluster is not serving yet ({'; '.join(causes[:3])})")
        raise Unavailable(
            f"no cluster answered ({'; '.join(causes[:3]) or 'timed out'}): "
            "check the URL, or start one with `rjcache up`"
        )

    def _update(self, view: pb.View) -> None:
        if view.HasField("loads"):
            self.loads = LoadTable(view.loads)
        self.hints.learn(view.loans, self._clock.now())
        if view.ring:
            self.adopt(Ring.decode(view.ring))

    def _suspect(self, member: Member, cause: str) -> str:
        cause = f"node {member.id}: {cause}"
        now = self._clock.now()
        if self.ring is not None and member.incarnation in self.ring.by_incarnation:
            self.suspects.setdefault(member.incarnation, _Suspicion(cause, now, now))
        return cause

    def _in_turn(self, members: Sequence[Member]) -> list[Member]:
        self._turn += 1
        start = self._turn % len(members) if members else 0
        return [*members[start:], *members[:start]]
