"""The members that a group stands for, and the groups that a reply's members come to."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from rjcache._tools.chaos.collection import Collection, CollectionType

# So many members make a collection of any type large, which a node keeps and moves in other ways.
BULK = 150
# A list of very short elements would stay small.
_ELEMENT_SIZE = 140


class Group(NamedTuple):
    type: CollectionType
    serial: int
    size: int

    @property
    def name(self) -> str:
        """It has the size, so that a reader can tell what is missing."""
        return f"{self.serial}x{self.size}"

    @property
    def value(self) -> Collection:
        return Collection(self.type, (self.name,))

    @property
    def members(self) -> list[str]:
        """A list's are all alike, so that one LREM removes them."""
        name = self.name
        if self.type == "list":
            return [f"{name}:".ljust(_ELEMENT_SIZE, ".")] * self.size
        return [f"{name}:{number}" for number in range(self.size)]

    @property
    def items(self) -> list[tuple[str, ...]]:
        """Each member, with its value or score if it has one."""
        if self.type in ("set", "list"):
            return [(member,) for member in self.members]
        return [(member, str(number)) for number, member in enumerate(self.members)]


def collection_in(type: CollectionType, reply: Sequence[bytes]) -> Collection | None:
    """A group that is not just as it was inserted gets a name that no write explains."""
    words = iter([word.decode(errors="replace") for word in reply])
    items = list(itertools.zip_longest(*[words] * (2 if type in ("hash", "zset") else 1)))
    if type != "list":
        items.sort(key=_group_name)
    names = [
        _checked_name(type, name, list(found))
        for name, found in itertools.groupby(items, _group_name)
    ]
    return Collection(type, tuple(names)) if names else None


def is_large(value: object) -> bool:
    return isinstance(value, Collection) and any(name.endswith(f"x{BULK}") for name in value.groups)


def _group_name(item: Sequence[str]) -> str:
    return item[0].partition(":")[0]


def _checked_name(type: CollectionType, name: str, found: list[tuple[str, ...]]) -> str:
    serial, _, size = name.partition("x")
    is_whole = (
        serial.isdecimal()
        and size == str(len(found))
        and set(found) == set(Group(type, int(serial), len(found)).items)
    )
    return name if is_whole else f"{name:.20}[damaged, with {len(found)} members]"
