"""What Redis clients do to the keys that hold collections, in a chaos run or in the simulation."""

import random
from collections.abc import Callable, Iterator, Sequence

from rjcache._tools.chaos import redis_collections as collections
from rjcache._tools.chaos import redis_commands as redis
from rjcache._tools.chaos.collection import COLLECTION_TYPES, CollectionType
from rjcache._tools.chaos.redis_members import BULK, Group
from rjcache._tools.chaos.redis_requests import Request

_SIZES = (2, 2, BULK)
_TTLS = (0.3, 2.0)
_REMEMBERED = 3


class CollectionMix:
    """Callers share one, so that each asks about the members that the others have sent."""

    def __init__(self, keys: Sequence[str], serials: Iterator[int]) -> None:
        self._keys = keys
        self._serials = serials
        # By key: the last groups that were sent to it. All are of one type.
        self._sent: dict[str, list[Group]] = {}

    def requests(self, rng: random.Random, count: int) -> list[Request]:
        """All are on one key, so that their order matters."""
        key = rng.choice(self._keys)
        return [self._request(rng, key) for _ in range(count)]

    def _request(self, rng: random.Random, key: str) -> Request:
        def group(type: CollectionType) -> Group:
            return Group(type, next(self._serials), rng.choice(_SIZES))

        def new() -> Group:
            self._sent[key] = [*sent, made := group(type)][-_REMEMBERED:]
            return made

        def rebuild() -> Request:
            self._sent[key] = [made := group(rng.choice(COLLECTION_TYPES))]
            return collections.rebuild(key, made, rng.choice([None, None, None, *_TTLS]))

        if not (sent := self._sent.get(key, [])):
            return rebuild()
        old = rng.choice(sent)
        type = old.type
        mix: dict[Callable[[], Request], float] = {
            lambda: collections.read(key, type): 10,
            lambda: collections.read(key, rng.choice(COLLECTION_TYPES)): 1,
            lambda: collections.contains(key, old): 3,
            lambda: collections.type_(key): 1,
            lambda: collections.insert(key, new()): 6,
            lambda: collections.remove(key, old): 4,
            rebuild: 2,
            lambda: collections.redeem(key, type): 0.5,
            lambda: collections.churn(key, group(type), new()): 1,
            lambda: collections.churn_by_script(key, group(type), new()): 1,
            lambda: collections.insert_if_unchanged(key, new()): 1,
            lambda: collections.change_and_stray(key, old, group(type)): 1,
            lambda: collections.mget(self._keys): 1,
            lambda: redis.get(key): 2,
            lambda: redis.exists(key): 0.5,
            lambda: redis.set_(key, f"text {next(self._serials)}"): 0.5,
            lambda: redis.pexpire(key, rng.choice(_TTLS)): 0.5,
            lambda: redis.persist(key): 0.5,
            lambda: redis.delete(key): 0.5,
        }
        (make,) = rng.choices(list(mix), list(mix.values()))
        return make()
