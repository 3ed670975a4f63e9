"""Dealing cells to members by weight, moving as few as possible."""

import heapq
from collections import Counter
from collections.abc import Mapping, Sequence


def deal(owners: Sequence[str | None], weights: Mapping[str, int]) -> list[str]:
    """New owners for the cells. Each member ends within one cell of its exact share."""
    room = _quotas(len(owners), weights, Counter(owners))
    kept: list[str | None] = []
    for owner in owners:
        if owner is not None and room.get(owner):
            room[owner] -= 1
            kept.append(owner)
        else:
            kept.append(None)
    takers = (member for member, count in room.items() for _ in range(count))
    return [next(takers) if owner is None else owner for owner in kept]


def deal_unowned(owners: Sequence[str | None], weights: Mapping[str, int]) -> list[str]:
    """As `deal`, but no cell leaves its owner. Each other one goes to whoever has the fewest."""
    held = Counter(owners)
    takers = sorted((held[member] / weight, member) for member, weight in weights.items())

    def take() -> str:
        member = takers[0][1]
        held[member] += 1
        heapq.heapreplace(takers, (held[member] / weights[member], member))
        return member

    return [take() if owner is None else owner for owner in owners]


def _quotas(cells: int, weights: Mapping[str, int], held: Counter[str | None]) -> dict[str, int]:
    total = sum(weights.values())
    quotas = {member: cells * weights[member] // total for member in sorted(weights)}

    def claim(member: str) -> tuple[bool, bool]:
        # Rounding up a member that already holds the extra cell saves a move. Failing that, a
        # newcomer takes it, so that a join moves cells to the newcomer alone.
        return held[member] > quotas[member], held[member] == 0

    inexact = [member for member in quotas if cells * weights[member] % total]
    for member in sorted(inexact, key=claim, reverse=True)[: cells - sum(quotas.values())]:
        quotas[member] += 1
    return quotas
