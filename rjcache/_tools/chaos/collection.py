"""A hash, set, sorted set or list, as the checker sees it.

Members come and go in *groups*, each by one command. No group is inserted twice.
"""

from collections.abc import Hashable
from typing import Literal, NamedTuple

# As Redis's TYPE names them.
CollectionType = Literal["hash", "set", "zset", "list"]
COLLECTION_TYPES: tuple[CollectionType, ...] = ("hash", "set", "zset", "list")
STRING = "string"
TYPES: frozenset[str] = frozenset([STRING, *COLLECTION_TYPES])


class Collection(NamedTuple):
    type: CollectionType
    # Their names. A list's are in its own order, and any other's are sorted.
    groups: tuple[str, ...]

    def __repr__(self) -> str:
        return f"{self.type}({' '.join(self.groups)})"

    def each_group(self) -> list["Collection"]:
        return [Collection(self.type, (group,)) for group in self.groups]

    def is_in(self, held: Hashable) -> bool:
        return self.fits(held) and {*self.groups} <= {*_groups_of(held)}

    def fits(self, held: Hashable) -> bool:
        """Whether a command of this type works on a key that holds that."""
        return held is None or type_of(held) == self.type

    def added_to(self, held: Hashable) -> "Collection":
        groups = (*_groups_of(held), *self.groups)
        return Collection(self.type, groups if self.type == "list" else tuple(sorted(groups)))

    def anywhere_in(self, held: Hashable) -> list["Collection"]:
        """Each way for that to have this in it."""
        old = _groups_of(held)
        if self.is_in(held):
            return [Collection(self.type, old)]
        if self.type != "list":
            return [self.added_to(held)]
        places = range(len(old) + 1)
        return [Collection(self.type, (*old[:at], *self.groups, *old[at:])) for at in places]

    def taken_from(self, held: Hashable) -> "Collection | None":
        """An empty collection is no entry."""
        rest = tuple(group for group in _groups_of(held) if group not in self.groups)
        return Collection(self.type, rest) if rest else None

    def changes_from(self, held: Hashable) -> "Changes | None":
        """None if no inserts and removals can make this of that."""
        old, new = held.each_group() if isinstance(held, Collection) else [], self.each_group()
        is_in_order = [each for each in old if each in new] == [each for each in new if each in old]
        if not is_in_order or len(set(new)) < len(new):
            return None
        return Changes(inserted={*new} - {*old}, removed={*old} - {*new})


class Changes(NamedTuple):
    inserted: set[Collection]
    removed: set[Collection]


def type_of(value: Hashable) -> str | None:
    if isinstance(value, Collection):
        return value.type
    return None if value is None else STRING


def _groups_of(value: Hashable) -> tuple[str, ...]:
    return value.groups if isinstance(value, Collection) else ()
