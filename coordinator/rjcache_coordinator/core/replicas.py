"""What replicas change in the next ring, and when they alone call for one."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from enum import Enum, auto
from fractions import Fraction
from functools import lru_cache

from rjcache._core.cluster.pairing import Cut, choose_replicas
from rjcache._core.cluster.placement import bound
from rjcache._core.cluster.registry import Snapshot
from rjcache._core.cluster.ring import Member, Ring
from rjcache_coordinator.core import planning
from rjcache_coordinator.core.settings import Settings


class Need(Enum):
    """How much the replicas need a new ring."""

    NONE = auto()
    # It can wait for a calm moment.
    SOME = auto()
    URGENT = auto()


class Replicas:
    def __init__(self, settings: Settings) -> None:
        self._are_on = settings.replicas > 0
        self._epsilon = settings.epsilon
        # The leader asks after every change in etcd, and an answer takes a look at every cell.
        self._need = lru_cache(maxsize=1)(self._work_out_need)

    def need(self, ring: Ring, snapshot: Snapshot) -> Need:
        if not (self._are_on or ring.has_replicas or ring.is_uneven):
            return Need.NONE
        return self._need(ring, cuts_in(ring, snapshot), planning.may_move_cells(ring, snapshot))

    def successor(
        self, ring: Ring, members: Sequence[Member], snapshot: Snapshot, nonce: int
    ) -> Ring:
        may_move, cuts = planning.may_move_cells(ring, snapshot), cuts_in(ring, snapshot)
        is_overloaded = ring.is_uneven and self._has_overloaded(ring)
        needs_dealing = is_overloaded or not planning.keeps_roles(ring, members)
        is_dealt = not ring.has_replicas or (may_move and needs_dealing)
        following = (ring.successor if is_dealt else ring.promotion)(members, nonce)
        following = self.paired(following, ring, cuts, may_move=may_move)
        if not cuts and (is_dealt or may_move):
            return following
        return replace(following, is_uneven=self._will_be_followed(following, cuts))

    def paired(
        self,
        ring: Ring,
        before: Ring | None = None,
        cuts: frozenset[Cut] = frozenset(),
        *,
        may_move: bool = True,
    ) -> Ring:
        if not self._are_on:
            return ring
        replicas = choose_replicas(ring, before, self._epsilon, cuts, may_move=may_move)
        return replace(ring, replicas=replicas)

    def _work_out_need(self, ring: Ring, cuts: frozenset[Cut], may_move: bool) -> Need:
        pairs = zip(ring.owners, ring.replicas, strict=False)
        if any(
            replica and (home.incarnation, replica.incarnation) in cuts for home, replica in pairs
        ):
            return Need.URGENT
        if not may_move:
            return Need.NONE
        if self._would_pair_otherwise(ring, cuts):
            return Need.URGENT if ring.is_uneven else Need.SOME
        # What a cut has left uneven stays so until the cut is mended.
        is_due = ring.is_uneven and (not cuts or self._has_overloaded(ring))
        return Need.URGENT if is_due else Need.NONE

    def _will_be_followed(self, ring: Ring, cuts: frozenset[Cut]) -> bool:
        """Whether another ring will move replicas, once this has settled or the cuts are mended.

        Those start empty, so until then no node may say that it is replicated.
        """
        return self._has_overloaded(ring) or any(
            self._would_pair_otherwise(ring, each) for each in {cuts, frozenset[Cut]()}
        )

    def _would_pair_otherwise(self, ring: Ring, cuts: frozenset[Cut]) -> bool:
        wanted = self.paired(ring, ring, cuts).replicas if self._are_on else ()
        return list(wanted) != list(ring.replicas)

    def _has_overloaded(self, ring: Ring) -> bool:
        total = sum(member.weight for member in ring.members if not member.draining)
        return any(
            count > bound(ring.cells, Fraction(member.weight, total), self._epsilon)
            for member, count in Counter(ring.owners).items()
        )


def cuts_in(ring: Ring, snapshot: Snapshot) -> frozenset[Cut]:
    return frozenset(
        (member.incarnation, other)
        for member in ring.members
        if (registration := snapshot.registration_of(member))
        for other in registration.unreachable
    )
