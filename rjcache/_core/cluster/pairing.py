"""Choosing each cell's replica: RJ-CH, with the cells as its objects."""

import math
from collections import Counter
from collections.abc import Collection
from fractions import Fraction

from rjcache._core.cluster.placement import place
from rjcache._core.cluster.ring import Member, Ring

# After so many jumps that found no room, a cell goes to the member that has the fewest.
_JUMPS = 64
_MOST_ROUNDS = 4

# The incarnations of a home, and of a member that it cannot reach.
Cut = tuple[int, int]


def choose_replicas(
    ring: Ring, before: Ring | None, epsilon: float, cuts: Collection[Cut] = (), *, may_move: bool
) -> list[Member | None]:
    """By cell: its replica in `ring`, which is the one that it had `before` where that can be.

    A replica that moves starts empty. So without `may_move`, as after a crash, only the cells that
    have lost theirs get another.
    """
    pairing = _Pairing(ring, epsilon, cuts)
    if before is not None and before.has_replicas:
        pairing.keep(before)
        if may_move:
            pairing.improve()
    pairing.complete()
    # Until nothing improves, or the leader would at once want another ring.
    for _ in range(_MOST_ROUNDS if may_move else 0):
        earlier = pairing.replicas[:]
        pairing.improve()
        pairing.complete()
        if pairing.replicas == earlier:
            break
    return pairing.replicas


class _Pairing:
    def __init__(self, ring: Ring, epsilon: float, cuts: Collection[Cut]) -> None:
        self._ring = ring
        self._cuts = cuts
        able = [member for member in ring.members if member.takes_replicas]
        self._cells = [cell for cell, home in enumerate(ring.owners) if home.takes_replicas]
        self._bounds = _bounds(able, len(self._cells), epsilon)
        self._counts = Counter[Member]()
        self._candidates: dict[Member, dict[Member, None]] = {}
        # The homes of whose candidates none has room. Their cells would make every jump in vain.
        self._crowded: set[Member] = set()
        self.replicas: list[Member | None] = [None] * ring.cells

    def keep(self, before: Ring) -> None:
        """Not for a cell with a new home, whose replica would start empty anyway."""
        ring = self._ring
        for cell in self._cells:
            home, old = ring.owners[cell], before.replicas[cell]
            is_same_home = before.owners[cell].incarnation == home.incarnation
            replica = ring.by_incarnation.get(old.incarnation) if old and is_same_home else None
            if replica and self._may_pair(home, replica):
                self._assign(cell, replica)

    def improve(self) -> None:
        """Move replicas to newcomers, to other zones, and off members that are over the bound."""
        newcomers = {member for member in self._bounds if not self._counts[member]}
        for cell in self._cells:
            replica, candidates = self.replicas[cell], self._candidates_for(cell)
            if replica is None:
                continue
            jumps = _JUMPS if newcomers else 0
            first = place(_key(cell), self._ring.owners, candidates.__contains__, jumps)
            if first and first in newcomers and self._has_room(first):
                self._assign(cell, first)
            elif replica not in candidates:
                self._assign(cell, None)
        for cell in self._cells:
            replica = self.replicas[cell]
            is_over = replica is not None and self._counts[replica] > self._bounds[replica]
            if is_over and (other := self._choose(cell)) and self._has_room(other):
                self._assign(cell, other)

    def complete(self) -> None:
        for cell in self._cells:
            if self.replicas[cell] is None:
                self._assign(cell, self._choose(cell))

    def _choose(self, cell: int) -> Member | None:
        home, candidates = self._ring.owners[cell], self._candidates_for(cell)
        chosen = place(
            _key(cell),
            self._ring.owners,
            lambda member: member in candidates and self._has_room(member),
            0 if home in self._crowded else _JUMPS,
        )
        chosen = chosen or min(candidates, key=self._fullness, default=None)
        if chosen is None or not self._has_room(chosen):
            self._crowded.add(home)
        return chosen

    def _candidates_for(self, cell: int) -> dict[Member, None]:
        """The members in other zones than the cell's home, or if there are none, in its own."""
        home = self._ring.owners[cell]
        if home not in self._candidates:
            able = [member for member in self._bounds if self._may_pair(home, member)]
            elsewhere = [member for member in able if member.zone != home.zone]
            self._candidates[home] = dict.fromkeys(elsewhere or able)
        return self._candidates[home]

    def _may_pair(self, home: Member, replica: Member) -> bool:
        is_cut = (home.incarnation, replica.incarnation) in self._cuts
        return replica in self._bounds and replica is not home and not is_cut

    def _has_room(self, member: Member) -> bool:
        return self._counts[member] < self._bounds[member]

    def _fullness(self, member: Member) -> float:
        return self._counts[member] / member.weight

    def _assign(self, cell: int, replica: Member | None) -> None:
        if old := self.replicas[cell]:
            self._counts[old] -= 1
            if self._has_room(old):
                self._crowded.clear()
        if replica:
            self._counts[replica] += 1
        self.replicas[cell] = replica


def _bounds(members: Collection[Member], cells: int, epsilon: float) -> dict[Member, int]:
    """The most cells for each. It is rounded down, unless the cells would then not all fit."""
    total, factor = sum(member.weight for member in members), 1 + Fraction(str(epsilon))
    shares = {member: Fraction(cells * member.weight, total) for member in members}
    return {
        member: max(math.floor(factor * share), math.ceil(share))
        for member, share in shares.items()
    }


def _key(cell: int) -> bytes:
    return cell.to_bytes(4)
