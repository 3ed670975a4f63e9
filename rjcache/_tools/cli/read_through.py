"""Replaying requests as an application would: get the key, and on a miss put it."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from rjcache import CacheError, Client, Status, ValueTooLarge
from rjcache._core.limits import BATCH_BYTES, LARGEST_VALUE, MAX_NAMESPACE
from rjcache._tools.traces import Request

_BATCH_REQUESTS = 2048
_BATCH_BYTES = 8 * BATCH_BYTES
# More than a node charges for an entry beyond its value and two copies of its key.
_ENTRY_OVERHEAD = 768 + 2 * MAX_NAMESPACE
# A value of over a page may be charged in whole pages.
_PAGE = 4096
# Below the level at which a cluster counts as crowded.
_USABLE = 0.9
_ABSENT = object()
_KEYS_WATCHED = 100_000


@dataclass
class Counts:
    """Each request is one of these. A miss whose put fails is an error."""

    hits: int = 0
    misses: int = 0
    errors: int = 0
    first_error: str = ""

    @property
    def requests(self) -> int:
        return self.hits + self.misses + self.errors


class ReadThrough:
    def __init__(self, client: Client, default_size: int) -> None:
        self._client = client
        self._default_size = default_size
        self.counts = Counts()
        # Whether some key hit on its first request.
        self.started_warm = False
        self._asked: set[int] = set()

    def cannot_evict(self, requests: Iterable[Request], status: Status) -> bool:
        """Whether all the values would fit even if they all went to the fullest node.

        Only then may requests be batched: a batch reorders them, and eviction depends on order.
        """
        nodes = status.nodes
        if any(node.state != "serving" for node in nodes):
            return False
        bytes_left = min(node.max_memory * _USABLE - node.bytes for node in nodes)
        items_left = min(
            (node.max_items * _USABLE - node.items for node in nodes if node.max_items),
            default=float("inf"),
        )
        costs: dict[bytes, int] = {}
        for request in requests:
            size = self._size(request)
            cost = 2 * len(request.key) + size + _ENTRY_OVERHEAD + _PAGE * (size > _PAGE)
            if (growth := cost - costs.get(request.key, 0)) > 0:
                costs[request.key] = cost
                bytes_left -= growth
                if bytes_left < 0 or len(costs) > items_left:
                    return False
        return True

    def one_at_a_time(self, requests: Iterable[Request]) -> None:
        for request in requests:
            try:
                found = self._client.get(request.key, _ABSENT) is not _ABSENT
            except CacheError as error:
                self._fail(error)
                continue
            self._watch(request.key, found)
            if found:
                self.counts.hits += 1
            else:
                self._fill(request)

    def in_batches(self, requests: Iterable[Request]) -> None:
        for batch in self._batches(requests):
            for wave in _waves(batch):
                self._send(wave)

    def _send(self, wave: Sequence[Request]) -> None:
        # After a failure, going one at a time tells which requests it belongs to.
        try:
            found = self._client.get_many([request.key for request in wave])
        except CacheError:
            self.one_at_a_time(wave)
            return
        self.counts.hits += len(found)
        for request in wave:
            self._watch(request.key, request.key in found)
        missed = [request for request in wave if request.key not in found]
        try:
            self._client.put_many({request.key: self._value(request) for request in missed})
        except CacheError:
            for request in missed:
                self._fill(request)
        else:
            self.counts.misses += len(missed)

    def _watch(self, key: bytes, is_hit: bool) -> None:
        if len(self._asked) < _KEYS_WATCHED:
            self.started_warm |= is_hit and hash(key) not in self._asked
            self._asked.add(hash(key))

    def _fill(self, request: Request) -> None:
        try:
            self._client.put(request.key, self._value(request))
        except CacheError as error:
            self._fail(error)
        else:
            self.counts.misses += 1

    def _fail(self, error: CacheError) -> None:
        self.counts.errors += 1
        self.counts.first_error = self.counts.first_error or str(error)

    def _batches(self, requests: Iterable[Request]) -> Iterator[list[Request]]:
        batch: list[Request] = []
        size = 0
        for request in requests:
            batch.append(request)
            size += self._size(request)
            if len(batch) == _BATCH_REQUESTS or size >= _BATCH_BYTES:
                yield batch
                batch, size = [], 0
        yield batch

    def _size(self, request: Request) -> int:
        return self._default_size if request.size is None else request.size

    def _value(self, request: Request) -> bytes:
        size = self._size(request)
        if size > LARGEST_VALUE:
            raise ValueTooLarge(f"a size of {size:,} bytes is more than any node takes")
        return bytes(size)


def _waves(batch: Iterable[Request]) -> list[list[Request]]:
    """Wave n has each key's nth request, so every request sees the puts for its key before it."""
    waves: list[list[Request]] = []
    seen: Counter[bytes] = Counter()
    for request in batch:
        turn = seen[request.key]
        seen[request.key] += 1
        if turn == len(waves):
            waves.append([])
        waves[turn].append(request)
    return waves
