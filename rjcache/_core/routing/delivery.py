"""Getting each key's operation to its home, at most once if it is a write."""

import math
from collections.abc import Callable, Collection, Sequence
from contextvars import ContextVar
from functools import partial
from typing import NamedTuple

from rjcache._core.cluster.ring import Member, Ring
from rjcache._core.collections import NotAValue
from rjcache._core.operations import READS, RUNS
from rjcache._core.routing.network import Failure, Network, check_valid, lacks, too_old
from rjcache._core.routing.replicas import (
    REPLICA_SHARE,
    ask_replicas,
    grace_after,
    turns_to_replicas,
    wait_for_home,
)
from rjcache._core.routing.view import View
from rjcache._core.runtime import Clock
from rjcache._errors import CacheError, Unavailable
from rjcache.v1 import node_pb2 as pb

Answer = pb.Result | Unavailable
# A value and its encoding, a failure, word of a collection, or a miss.
Got = tuple[bytes, int] | Unavailable | NotAValue | None
# A request already made: to whom, for which keys by index, and what came of it.
Try = tuple[Member, Sequence[int], pb.Reply | Failure]

# Seconds between retries.
_FIRST_PAUSE = 0.002
_LONGEST_PAUSE = 0.05
# A share of the timeout. With less left, a retry would only time out with its outcome unknown.
_LEAST_SHARE_LEFT = 0.05

# Set by a task that sends merged calls. It gives the `id` of each key whose caller has been
# cancelled, and those keys are not sent. Otherwise:
# 1. A put waits to be sent again, and its caller is cancelled.
# 2. The caller puts a newer value, which is applied.
# 3. The first put is sent, and lands on top of the newer one.
abandoned: ContextVar[Callable[[], Collection[int]]] = ContextVar("abandoned", default=frozenset)


def got_from(answer: Answer) -> Got:
    if isinstance(answer, Unavailable):
        return answer
    if answer.outcome == pb.OUTCOME_DONE:
        return answer.value, answer.encoding
    return NotAValue(answer.collection) if answer.collection else None


def not_applied(op: int, cause: str) -> Unavailable:
    """The error for an operation that is known to have had no effect."""
    return Unavailable(cause if op in READS else f"{cause}; the write was not applied")


def in_doubt(cause: str) -> Unavailable:
    return Unavailable(f"{cause}; the write may or may not have been applied", maybe_applied=True)


def unconfirmed_by_replica(home: Member) -> Unavailable:
    return in_doubt(f"node {home.id} has had no answer from the key's replica")


def _cannot_reach(home: Member) -> str:
    return f"node {home.id} cannot reach the key's holder, donor or replica"


def plain_writes(values: Sequence[bytes], encodings: bytes, ttl: float | None) -> list[pb.Write]:
    return [
        pb.Write(value=value, encoding=encoding, ttl=ttl)  # type: ignore[arg-type]
        for value, encoding in zip(values, encodings, strict=True)
    ]


class TakesNoRuns(Unavailable):
    """A run was not carried out, as its home's release has no runs."""

    def __init__(self, home: Member) -> None:
        super().__init__(too_old(home))
        self.home = home


class OverBudget(CacheError):
    """A read found more than its caller would hold."""


class Budget:
    """The bytes of values that a read may still gather."""

    def __init__(self, size: int) -> None:
        self._left = size

    def spend(self, size: int) -> None:
        self._left -= size
        if self._left < 0:
            raise OverBudget


class Backoff:
    """Pauses that double, within a deadline."""

    def __init__(self, clock: Clock, deadline: float, timeout: float) -> None:
        self._clock = clock
        self._last_start = deadline - timeout * _LEAST_SHARE_LEFT
        self._pause = 0.0

    async def try_again(self) -> bool:
        """Pause before a retry, or return False if time is up.

        The first retry does not wait, since it usually has a newer ring.
        """
        if self._clock.now() + self._pause >= self._last_start:
            return False
        if self._pause:
            await self._clock.sleep(self._pause)
        self._pause = min(max(self._pause * 2, _FIRST_PAUSE), _LONGEST_PAUSE)
        return True


class KeyBatch(NamedTuple):
    """One operation on as many keys as fit in a message."""

    op: pb.Op.ValueType
    keys: Sequence[bytes]
    # One for each key, or none.
    writes: Sequence[pb.Write]
    deadline: float

    def only(self, indexes: Sequence[int]) -> "KeyBatch":
        keys, writes = [self.keys[at] for at in indexes], [self.writes[at] for at in indexes]
        return self._replace(keys=keys, writes=writes)


class Delivery:
    def __init__(self, sender: "Sender", batch: KeyBatch, budget: Budget | None = None) -> None:
        self._sender = sender
        self._op, self._keys, self._writes, self._deadline = batch
        self._budget = budget
        self._answers: dict[int, Answer] = {}
        # Why each key that is known not to have been applied is still waiting.
        self._again: dict[int, str] = {}
        self._deferred = False
        # The incarnations of the homes that have not served a try, and of those that are to get all
        # of the time that is left, since a short try was not enough.
        self._failed: set[int] = set()
        self._slow: set[int] = set()
        # By the ring that the last tries were made with. A reply may since have brought another.
        self._cuts_tries_short = False

    async def finish(self, tries: Sequence[Try] = ()) -> dict[int, Answer]:
        """Answers by index: for every key, or only for those of the tries already made."""
        sender = self._sender
        ring = sender.view.ring
        self._cuts_tries_short = ring is not None and turns_to_replicas(self._op, ring)
        for made in tries:
            self._take(*made)
        if not tries:
            await self._round(range(len(self._keys)))
        backoff = Backoff(sender.clock, self._deadline, sender.timeout)
        while self._again:
            if self._deferred:
                # The timeout bounds each message of a large reply, not their sum.
                self._deferred = False
                self._deadline = sender.clock.now() + sender.timeout
                backoff = Backoff(sender.clock, self._deadline, sender.timeout)
            elif not await backoff.try_again():
                break
            waiting, self._again = list(self._again), {}
            await self._round(waiting)
        for index, cause in self._again.items():
            self._fail([index], cause)
        return self._answers

    async def _round(self, indexes: Sequence[int]) -> None:
        sender, view, keys = self._sender, self._sender.view, self._keys
        assert self._answers.keys().isdisjoint(indexes), "a write could be applied twice"
        ring = await view.connect(self._deadline)
        self._cuts_tries_short = turns_to_replicas(self._op, ring)
        groups: dict[Member, list[int]] = {}
        for index in indexes:
            groups.setdefault(ring.home(keys[index]), []).append(index)
        if self._cuts_tries_short and (view.suspects or self._failed):
            await self._turn_to_replicas(ring, groups)
        elif view.suspects:
            await self._set_aside_suspects(ring, groups, among=list(groups))
        if unwanted := abandoned.get()():
            self._leave_out(unwanted, groups)
        wait = self._deadline - sender.clock.now()
        calls = []
        for member, group in list(groups.items()):
            if wait <= 0:
                self._fail(groups.pop(member), f"node {member.id}: no time was left to ask")
                continue
            share = (
                wait if member.incarnation in self._slow else wait_for_home(self._op, ring, wait)
            )
            calls.append((member, self._request(ring, member, group, share)))
        replies = await sender.network.call_all(calls)
        for (member, group), reply in zip(groups.items(), replies, strict=True):
            self._take(member, group, reply)

    def _request(self, ring: Ring, member: Member, group: Sequence[int], wait: float) -> pb.Request:
        request = self._sender.view.request(ring, member, self._op, wait)
        request.keys.extend([self._keys[index] for index in group])
        if self._writes:
            request.writes.extend([self._writes[index] for index in group])
        return request

    async def _turn_to_replicas(self, ring: Ring, groups: dict[Member, list[int]]) -> None:
        """For the homes that are failing. The keys that their replicas have leave `groups`."""
        view = self._sender.view
        failing = [
            home for home in groups if home.incarnation in self._failed or view.is_suspect(home)
        ]
        wanted = [index for home in failing for index in groups[home]]
        while wanted:
            wanted = await self._ask_replicas(ring, wanted)
        for home in failing:
            groups[home] = [index for index in groups[home] if index not in self._answers]
        if view.ring is ring:
            # Even if no key is left, since it takes a probe to find that a home is back. But not a
            # home that has become a suspect meanwhile, whose replicas have yet to be asked.
            await self._set_aside_suspects(ring, groups, among=failing)
        for home, group in list(groups.items()):
            if not group or view.ring is not ring:
                self._again.update(dict.fromkeys(groups.pop(home), "the ring has changed"))

    async def _ask_replicas(self, ring: Ring, indexes: Sequence[int]) -> list[int]:
        """Take their hits. Returns the indexes that a reply had no room for."""
        sender, keys = self._sender, {index: self._keys[index] for index in indexes}
        if (wait := (self._deadline - sender.clock.now()) * REPLICA_SHARE) <= 0:
            return []
        request_for = partial(self._request, ring, wait=wait)
        results = await ask_replicas(sender.network, sender.view, ring, keys, request_for)
        for index, result in results.items():
            if result.outcome < pb.OUTCOME_NOT_HOME:
                self._accept(index, result)
        if deferred := [at for at, each in results.items() if each.outcome == pb.OUTCOME_DEFERRED]:
            self._deadline = max(self._deadline, sender.clock.now() + sender.timeout)
        return deferred

    def _leave_out(self, unwanted: Collection[int], groups: dict[Member, list[int]]) -> None:
        for member, group in list(groups.items()):
            self._fail([at for at in group if id(self._keys[at]) in unwanted], "cancelled")
            group[:] = [at for at in group if id(self._keys[at]) not in unwanted]
            if not group:
                del groups[member]

    async def _set_aside_suspects(
        self, ring: Ring, groups: dict[Member, list[int]], *, among: Sequence[Member]
    ) -> None:
        view = self._sender.view
        for member in among:
            is_alone = view.is_suspect(member) and self._has_lost_a_replica(ring, groups[member])
            if cause := await view.check_on(ring, member, self._deadline, is_last_resort=is_alone):
                group = groups.pop(member)
                is_hopeless = self._op in READS or self._sender.gives_up_on(member)
                if is_hopeless and view.ring is ring:
                    self._fail(group, cause)
                else:
                    # A write never goes elsewhere on a guess. It waits for its home or a new ring.
                    self._again.update(dict.fromkeys(group, cause))

    def _has_lost_a_replica(self, ring: Ring, group: Sequence[int]) -> bool:
        if not turns_to_replicas(self._op, ring):
            return False
        replicas = {ring.replica_of(self._keys[index]) for index in group}
        return any(replica and self._sender.view.is_suspect(replica) for replica in replicas)

    def _take(self, member: Member, group: Sequence[int], reply: pb.Reply | Failure) -> None:
        was_short = self._cuts_tries_short and member.incarnation not in self._slow
        now, timeout = self._sender.clock.now(), self._sender.timeout
        grace_ends = grace_after(self._deadline, now, timeout) if was_short else -math.inf
        if cause := self._sender.view.learn(member, reply, grace_ends):
            self._failed.add(member.incarnation)
            self._slow.add(member.incarnation)
        if isinstance(reply, Failure):
            if reply.maybe_applied and self._op not in READS:
                self._answers.update(dict.fromkeys(group, in_doubt(cause)))
            else:
                self._again.update(dict.fromkeys(group, cause))
        elif cause and self._op in RUNS and lacks(member, self._op, reply):
            # Only these keys fail, since their senders have another way for them.
            self._answers.update(dict.fromkeys(group, TakesNoRuns(member)))
        elif cause:
            check_valid(member, self._op, reply)
            self._again.update(dict.fromkeys(group, cause))
        else:
            for index, result in zip(group, reply.results, strict=True):
                if result.outcome < pb.OUTCOME_NOT_HOME:
                    self._accept(index, result)
                elif was_short and result.outcome == pb.OUTCOME_UNREACHABLE:
                    self._slow.add(member.incarnation)
                    self._again[index] = _cannot_reach(member)
                else:
                    self._put_off(member, index, result.outcome)

    def _accept(self, index: int, result: pb.Result) -> None:
        self._answers[index] = result
        if self._budget:
            self._budget.spend(len(result.value))

    def _put_off(self, member: Member, index: int, outcome: pb.Outcome.ValueType) -> None:
        if outcome == pb.OUTCOME_UNREACHABLE:
            self._fail([index], _cannot_reach(member))
        elif outcome == pb.OUTCOME_IN_DOUBT:
            self._answers[index] = unconfirmed_by_replica(member)
        else:
            self._deferred |= outcome == pb.OUTCOME_DEFERRED
            self._again[index] = (
                f"node {member.id} is waiting for a change of ring to finish, "
                "or for copies of the key to be given up"
            )

    def _fail(self, indexes: Sequence[int], cause: str) -> None:
        self._answers.update(dict.fromkeys(indexes, not_applied(self._op, cause)))


class Sender:
    """The clock, network and ring that deliveries share."""

    def __init__(
        self, clock: Clock, network: Network, view: View, timeout: float, *, is_patient: bool
    ) -> None:
        self._is_patient = is_patient
        self.clock = clock
        self.network = network
        self.view = view
        self.timeout = timeout

    def gives_up_on(self, member: Member) -> bool:
        """Whether to fail a call to this member at once, and not wait for a ring without it.

        A member that is down keeps its cells until its lease ends. So only a patient sender, whose
        timeout is at least that long, waits.
        """
        can_outlast_it = self._is_patient and self.timeout >= member.lease_ttl
        return self.view.is_down(member) and not can_outlast_it

    async def deliver(self, batch: KeyBatch, budget: Budget | None = None) -> list[Answer]:
        answers = await Delivery(self, batch, budget).finish()
        return [answers[index] for index in range(len(batch.keys))]
