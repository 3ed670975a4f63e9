"""What a router believes about the cluster, and how it finds out more.

All of it can be fetched again, and none of it is trusted: nodes check every request themselves.
Threads may share a `View`. Each change is one assignment, and losing a race costs a retry.
"""

import contextlib
import math
from collections.abc import Callable, Coroutine, Sequence
from typing import Any, NamedTuple

from rjcache._core.cluster.loads import LoadTable
from rjcache._core.cluster.ring import Member, Ring
from rjcache._core.routing.hints import Hints
from rjcache._core.routing.network import Failure, Network
from rjcache._core.routing.requests import may_meet_doubt, new_request
from rjcache._core.routing.seeds import Seeds, in_turn
from rjcache._core.runtime import Clock
from rjcache._errors import CacheError, Unauthorized, Unavailable
from rjcache.v1 import node_pb2 as pb

# Times are in seconds.
_PROBE_INTERVAL = 0.25
# A probe of a silent member holds up the caller that makes it, so those are made less often.
_REST_FOR_EACH_SECOND_PROBED = 9
_LONGEST_PROBE_INTERVAL = 1.0
# A probe gets only a tenth of the timeout, which a distant member may never meet. So a suspicion
# lapses after this long, and the member gets an ordinary request again.
_SUSPICION_LASTS = 10.0
_MEMBERS_ASKED = 3
# With replicas, writes can go on as soon as a ring drops a member. So between its probes, which are
# slow and rare, a member that does answer is asked for the ring this often.
_RING_INTERVAL = 0.1


class _Suspicion(NamedTuple):
    cause: str
    since: float
    next_probe: float
    # A probe has failed too, and no other member had a ring without it.
    is_down: bool = False
    # It has missed only a try that was cut short, so calls still go to it until this time.
    grace_ends: float = -math.inf


def _has_rejoined(member: Member, ring: Ring, known: Ring | None) -> bool:
    """If so it is back, and its cells' replicas are still empty and cannot stand in for it."""
    return ring.has_replicas and known is not None and member.joined > known.id.epoch


def _due_for_a_probe(suspicion: _Suspicion) -> _Suspicion:
    """A new ring may have given its cells empty replicas, and it may be back by now."""
    is_probed_in_the_background = suspicion.next_probe == math.inf
    return suspicion if is_probed_in_the_background else suspicion._replace(next_probe=-math.inf)


Spawn = Callable[[Coroutine[Any, Any, None]], None]


class View:
    def __init__(
        self,
        clock: Clock,
        network: Network,
        seeds: Seeds,
        timeout: float,
        long_idle: float,
        spawn: Spawn | None = None,
    ) -> None:
        """With `spawn`, a member that is down is probed in the background, and no caller waits."""
        self._spawn = spawn
        self._clock = clock
        self._network = network
        self._seeds = seeds
        self._timeout = timeout
        self.probe_timeout = timeout / 10
        self._long_idle = long_idle
        self._used_at = -math.inf
        self.ring: Ring | None = None
        self.loads = LoadTable()
        # By incarnation: members that failed to answer, and are not waited for again until they do.
        self.suspects: dict[int, _Suspicion] = {}
        self.hints = Hints(clock.random_id() % 2**16)
        self._turn = 0
        self._next_look = -math.inf
        self._lost: _Suspicion | None = None

    def request(self, ring: Ring, member: Member, op: pb.Op.ValueType, wait: float) -> pb.Request:
        request = new_request(op, member.incarnation, ring.id, self.loads.version, wait)
        if may_meet_doubt(op, member, ring):
            request.takes_doubt = True
        return request

    def learn(
        self, member: Member, reply: pb.Reply | Failure, grace_ends: float = -math.inf
    ) -> str:
        """Take in what an answer shows. Returns why the request was not served, or "".

        For a try that was cut short, `grace_ends` is when a whole one would have timed out.
        """
        if isinstance(reply, Failure):
            if reply.is_busy:
                return f"node {member.id}: {reply.cause}"
            return self._suspect(member, reply.cause, grace_ends)
        if reply.HasField("view"):
            self._update(reply.view)
        if reply.status == pb.STATUS_OK:
            if self.suspects and self._has_grace(member):
                self.suspects.pop(member.incarnation, None)
            return ""
        if reply.status in (pb.STATUS_FENCED, pb.STATUS_MISDIRECTED):
            return self._suspect(member, reply.error)
        return f"node {member.id}: {reply.error}"

    def adopt(self, ring: Ring, *, even_if_older: bool = False) -> Ring:
        if (known := self.ring) is not None:
            is_older = ring.id.cluster == known.id.cluster and ring.id.epoch < known.id.epoch
            if ring.id == known.id or (is_older and not even_if_older):
                return known
        # A member that was down stays so, or each new ring would cost a caller another timeout.
        self.suspects = {
            incarnation: _due_for_a_probe(suspicion) if ring.has_replicas else suspicion
            for incarnation, suspicion in self.suspects.copy().items()
            if suspicion.is_down
            and incarnation in ring.by_incarnation
            and not _has_rejoined(ring.by_incarnation[incarnation], ring, known)
        }
        self.ring = ring
        return ring

    def stays_in_touch(self, now: float) -> bool:
        """Note a call. False if the router has been idle for so long that it must `connect`."""
        if now - self._used_at > self._long_idle:
            return False
        self._used_at = now
        return True

    async def connect(self, deadline: float) -> Ring:
        """The ring, fetched first if there is none or it may be old. Raises `Unavailable`."""
        if self.ring is not None:
            if not self.stays_in_touch(self._clock.now()):
                await self._catch_up(self.ring, deadline)
                self._used_at = self._clock.now()
            return self.ring
        if self._lost and self._clock.now() < self._lost.next_probe:
            raise Unavailable(self._lost.cause)
        try:
            return await self._ask_seeds(deadline)
        except Unavailable as error:
            # If the failure was slow, fail the next callers at once for a while. A quick one costs
            # them nothing to repeat.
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

    def is_down(self, member: Member) -> bool:
        suspicion = self.suspects.get(member.incarnation)
        return suspicion is not None and suspicion.is_down

    async def check_on(
        self, ring: Ring, member: Member, deadline: float, *, is_last_resort: bool = False
    ) -> str:
        """Why a member should not be called now, or "". The ring may be newer afterwards.

        A last resort is probed even if no probe is due, since it may be back by now.
        """
        suspicion = self.suspects.get(member.incarnation)
        now = self._clock.now()
        if suspicion is None or not self.is_suspect(member) or self._has_grace(member):
            return ""
        if now < suspicion.next_probe:
            wait = min(self.probe_timeout, deadline - now)
            if is_last_resort and await self._clear_if_serving(ring, member, wait):
                return ""
            if ring.has_replicas and now >= self._next_look and not self._spawn:
                await self._look_for_a_ring(ring, deadline)
            return suspicion.cause
        if suspicion.is_down:
            # So that other callers do not wait for probes of their own meanwhile.
            next_probe = now + _PROBE_INTERVAL
            self.suspects[member.incarnation] = suspicion._replace(next_probe=next_probe)
        is_back = await self._probe(ring, member, self.probe_timeout, deadline)
        return "" if is_back else suspicion.cause

    async def refresh(self, ring: Ring, deadline: float) -> None:
        """Ask some other member for a newer ring, or failing that, the URL's hosts."""
        for member in self._healthy_in_turn(ring)[:_MEMBERS_ASKED]:
            wait = min(deadline - self._clock.now(), self._timeout / 5)
            if self.ring is not ring or await self._ping(ring, member, wait):
                return
        await self._try_seeds(deadline)

    async def _look_for_a_ring(self, ring: Ring, deadline: float) -> None:
        now = self._clock.now()
        self._next_look = now + _RING_INTERVAL
        for member in self._healthy_in_turn(ring)[:1]:
            await self._ping(ring, member, min(deadline - now, self._timeout / 5))

    def _healthy_in_turn(self, ring: Ring) -> list[Member]:
        return self._in_turn(
            [each for each in ring.members if each.incarnation not in self.suspects]
        )

    async def _probe(self, ring: Ring, member: Member, wait: float, deadline: float) -> bool:
        """Whether a suspect serves again. If not, the others are asked for a ring without it."""
        began = self._clock.now()
        if (left := deadline - began) <= 0:
            return False
        request = self.request(ring, member, pb.OP_VIEW, min(wait, left))
        reply = await self._network.call(member, request)
        if not self.learn(member, reply) or (isinstance(reply, Failure) and reply.is_busy):
            self.suspects.pop(member.incarnation, None)
            return True
        rest = (self._clock.now() - began) * _REST_FOR_EACH_SECOND_PROBED
        await self.refresh(ring, deadline)
        # A probe that this caller's deadline cut short does not show that the member is down.
        if left >= wait:
            is_fenced = not isinstance(reply, Failure) and reply.status == pb.STATUS_FENCED
            self._note_failed_probe(member, rest, is_fenced=is_fenced)
        return False

    def _note_failed_probe(self, member: Member, rest: float, *, is_fenced: bool) -> None:
        now, suspicion = self._clock.now(), self.suspects.get(member.incarnation)
        if suspicion is None or suspicion.next_probe == math.inf:
            return
        # A fence may close for only a moment, so a fenced member is down only once it has been a
        # suspect for a probe interval.
        is_down = not is_fenced or now - suspicion.since >= _PROBE_INTERVAL
        next_probe = now + min(max(rest, _PROBE_INTERVAL), _LONGEST_PROBE_INTERVAL)
        if is_down and self._spawn:
            next_probe = math.inf
            self._spawn(self._keep_probing(member))
        self.suspects[member.incarnation] = suspicion._replace(
            next_probe=next_probe, is_down=is_down
        )

    async def _keep_probing(self, member: Member) -> None:
        """Probe a member that is down until it serves or leaves the ring."""
        while self.ring and self.is_down(member):
            # These probes get a whole timeout, so keep the suspicion from lapsing.
            suspicion = self.suspects[member.incarnation]
            self.suspects[member.incarnation] = suspicion._replace(since=self._clock.now())
            with contextlib.suppress(CacheError):
                if await self._clear_if_serving(self.ring, member, self._timeout):
                    return
                await self.refresh(self.ring, self._clock.now() + self._timeout)
            await self._clock.sleep(_PROBE_INTERVAL)

    async def _catch_up(self, ring: Ring, deadline: float) -> None:
        """After a long idle time, check that the ring is current before sending anything.

        A write to a member that has silently gone would time out with its outcome unknown, and
        could not be sent again. Silence makes no member a suspect here: the cause may be an old
        connection, which is then dropped.
        """
        # A lone member is asked twice.
        for member in (self._in_turn(ring.members) * 2)[:2]:
            if (wait := min(deadline - self._clock.now(), self._timeout / 8)) <= 0:
                return
            with contextlib.suppress(Unauthorized):
                request = self.request(ring, member, pb.OP_VIEW, wait)
                reply = await self._network.call(member, request)
                if not isinstance(reply, Failure) and not self.learn(member, reply):
                    return
            if self.ring is not ring:
                return
        with contextlib.suppress(Unauthorized):
            await self._try_seeds(deadline)

    async def _try_seeds(self, deadline: float) -> None:
        with contextlib.suppress(Unavailable):
            await self._ask_seeds(min(deadline, self._clock.now() + self._timeout / 4))

    async def _clear_if_serving(self, ring: Ring, suspect: Member, wait: float) -> bool:
        if is_serving := await self._ping(ring, suspect, wait):
            self.suspects.pop(suspect.incarnation, None)
        return is_serving

    async def _ping(self, ring: Ring, member: Member, wait: float) -> bool:
        if wait <= 0:
            return False
        reply = await self._network.call(member, self.request(ring, member, pb.OP_VIEW, wait))
        return not self.learn(member, reply)

    async def _ask_seeds(self, deadline: float) -> Ring:
        ring, loads = await self._seeds.ask(self._clock, self._network, self.ring, deadline)
        self._used_at = self._clock.now()
        if loads is None:
            return self.ring or self.adopt(ring)
        self.loads = loads
        # The URL says which cluster is meant, so this ring counts even if it looks older.
        return self.adopt(ring, even_if_older=True)

    def _update(self, view: pb.View) -> None:
        if view.HasField("loads"):
            self.loads = LoadTable(view.loads)
        self.hints.learn(view.loans, self._clock.now())
        if view.ring:
            # Only the incarnation that was asked sends a ring, so this is the right cluster's.
            self._seeds.identity.meet(view.cluster_name)
            self.adopt(Ring.decode(view.ring))

    def _has_grace(self, member: Member) -> bool:
        suspicion = self.suspects.get(member.incarnation)
        return suspicion is not None and self._clock.now() < suspicion.grace_ends

    def _suspect(self, member: Member, cause: str, grace_ends: float = -math.inf) -> str:
        cause = f"node {member.id}: {cause}"
        now = self._clock.now()
        if self.ring is not None and member.incarnation in self.ring.by_incarnation:
            suspicion = _Suspicion(cause, now, now, grace_ends=grace_ends)
            self.suspects.setdefault(member.incarnation, suspicion)
        return cause

    def _in_turn(self, members: Sequence[Member]) -> list[Member]:
        self._turn += 1
        return in_turn(members, self._turn)
