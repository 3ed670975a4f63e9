"""What each operation does to one key at its home.

None of these waits. The gate calls one only when all that its row in `OPERATIONS` asks for is at
hand, and nothing else runs until it returns. `node.proto` explains each one's arguments.
"""

from collections.abc import Callable, Sequence

from rjcache.v1 import node_pb2 as pb
from rjcache.v1.cache_pb2 import ENCODING_INTEGER
from rjcache_node.core.commands.key_state import CannotWrite, all_hold
from rjcache_node.core.keys import commands
from rjcache_node.core.keys.home import DONE, DONE_OR_MISS, MISS, Home, Item, is_final
from rjcache_node.core.lending.lender import LARGEST_LENT
from rjcache_node.core.state.timing import time_left
from rjcache_node.core.store.entry import HOTTEST, POINTER, size_in

Decide = Callable[[Home, Item], pb.Result]
DECIDERS: dict[int, Decide] = {}


def decides(op: int) -> Callable[[Decide], Decide]:
    return lambda decide: DECIDERS.setdefault(op, decide)


@decides(pb.OP_GET)
def get(home: Home, item: Item) -> pb.Result:
    if item.found is None:
        home.misses += 1
        return MISS
    if collection := item.found.collection:
        # An older reader does not know the field, and a miss is never a wrong answer.
        return pb.Result(outcome=pb.OUTCOME_MISS, collection=collection)
    home.hits += 1
    entry, encoding, value = item.found
    # A value that spilled comes back to its home once there is room.
    if entry.kind == POINTER and home.has_room_for(item.key, value):
        home.entries.save(item.key, encoding, value, entry.version, entry.expires, item.now)
    return pb.Result(value=value, encoding=encoding, version=entry.version)  # type: ignore[arg-type]


@decides(pb.OP_GET_NEAR)
def get_near(home: Home, item: Item) -> pb.Result:
    result, found, client = get(home, item), item.found, item.write.holder
    if (
        found
        and not found.collection
        and home.copies.near.grant(item.key, len(found.value), client)
    ):
        result.ttl = found.entry.expires - item.now
    return result


@decides(pb.OP_BORROW)
def borrow(home: Home, item: Item) -> pb.Result:
    result, found, borrower = get(home, item), item.found, item.write.holder
    if found and not found.collection and len(found.value) <= LARGEST_LENT:
        loan = home.copies.lender.grant(item.key, borrower, found.entry.expires, item.now)
        if loan is not None:
            result.ttl = loan
    return result


@decides(pb.OP_LOCATE)
def locate(home: Home, item: Item) -> pb.Result:
    if item.found is None:
        return MISS
    entry, me = item.found.entry, home.state.me.incarnation
    holder = entry.pointer.holder if entry.kind == POINTER else me
    return pb.Result(holder=holder, collection=item.found.collection)


@decides(pb.OP_INSPECT)
def inspect(home: Home, item: Item) -> pb.Result:
    if item.found is None:
        return MISS
    entry, encoding, value = item.found
    ttl = time_left(entry.expires, item.now)
    result = pb.Result(encoding=encoding, version=entry.version, size=len(value), ttl=ttl)  # type: ignore[arg-type]
    if collection := item.found.collection:
        result.collection = collection
        result.members = commands.open_key(home, item).collection(collection).tree.count
        result.size = size_in(entry.payload) if entry.is_stub else len(entry.payload)
    return result


@decides(pb.OP_PUT)
def put(home: Home, item: Item) -> pb.Result:
    return home.store(item)


@decides(pb.OP_SET)
def set_(home: Home, item: Item) -> pb.Result:
    if refusal := _refuse_old_collection(home, item):
        return refusal
    return _with_old(_store_if(item.write.conditions, home, item), item)


@decides(pb.OP_ADD)
def add(home: Home, item: Item) -> pb.Result:
    return _store_if([pb.CONDITION_ABSENT], home, item)


@decides(pb.OP_REPLACE)
def replace(home: Home, item: Item) -> pb.Result:
    if item.found and item.found.entry.version == item.write.expect:
        return home.store(item)
    return home.decline(item)


@decides(pb.OP_DELETE)
def delete(home: Home, item: Item) -> pb.Result:
    home.entries.store.remove(item.key)
    return DONE if item.found else MISS


@decides(pb.OP_EXPIRE)
def expire(home: Home, item: Item) -> pb.Result:
    if refusal := _refuse_old_collection(home, item):
        return refusal
    return _with_old(_expire_if(item.write.conditions, home, item), item)


@decides(pb.OP_TOUCH)
def touch(home: Home, item: Item) -> pb.Result:
    return _expire_if([], home, item)


@decides(pb.OP_EDIT)
def edit(home: Home, item: Item) -> pb.Result:
    key, write, total = commands.open_key(home, item), item.write, b""
    if item.found and (collection := item.found.collection):
        # These are the outcomes that an older caller reports as errors.
        is_append = write.edit == pb.EDIT_APPEND
        outcome = pb.OUTCOME_TOO_LARGE if is_append else pb.OUTCOME_NOT_INTEGER
        return pb.Result(outcome=outcome, collection=collection)
    try:
        if write.edit == pb.EDIT_APPEND:
            key.append(write.value)
        elif write.edit == pb.EDIT_ADD_INTEGER:
            total = key.add_integer(write.delta, write.initial)
        else:
            total = key.add_float(write.value)
    except CannotWrite as cannot:
        return pb.Result(outcome=cannot.outcome)
    commands.commit(home, item, key)
    return pb.Result(value=total, size=key.size)


@decides(pb.OP_INCR)
def incr(home: Home, item: Item) -> pb.Result:
    """Stricter than the edit: text is not a number, and an absent key needs an `initial`."""
    if item.found and item.found.encoding != ENCODING_INTEGER:
        return pb.Result(outcome=pb.OUTCOME_NOT_INTEGER)
    if not (item.found or item.write.HasField("initial")):
        return MISS
    key = commands.open_key(home, item)
    try:
        total = key.add_integer(item.write.delta, item.write.initial)
    except CannotWrite as cannot:
        return pb.Result(outcome=cannot.outcome)
    if not item.found:
        key.expire(item.expiry)
    commands.commit(home, item, key)
    return pb.Result(value=total, encoding=ENCODING_INTEGER)


@decides(pb.OP_RUN)
def run(home: Home, item: Item) -> pb.Result:
    return commands.answer_run(home, item, may_write=True)


@decides(pb.OP_READ_RUN)
def read_run(home: Home, item: Item) -> pb.Result:
    return commands.answer_run(home, item, may_write=False)


@decides(pb.OP_MOVE)
def move(home: Home, item: Item) -> pb.Result:
    """A holder that is leaving sends its value on. `expect` is the value's copy token."""
    entry = item.found.entry if item.found else None
    if not (entry and entry.kind == POINTER and entry.pointer.token == item.write.expect):
        return home.decline(item)
    # Take the greater: older holders send no warmth, and near copies warm only the pointer.
    warmth = min(max(item.write.warmth, *home.entries.store.warmths((item.key,))), HOTTEST)
    return home.store(item, entry.expires, entry.version, warmth)


@decides(pb.OP_CLAIM)
def claim(home: Home, item: Item) -> pb.Result:
    """A get whose miss makes the caller the key's one filler. Its fill token is in `version`."""
    if item.found:
        return get(home, item)
    fills, since = home.entries.fills, home.state.since_of(item.key)
    if fills.is_taken(item.key, since, item.now):
        return pb.Result(outcome=pb.OUTCOME_TAKEN)
    fill_token = home.versions.take()
    fills.grant(item.key, fill_token, since, item.now)
    return pb.Result(outcome=pb.OUTCOME_MISS, version=fill_token)


@decides(pb.OP_KEEP_FILL)
def keep_fill(home: Home, item: Item) -> pb.Result:
    """Renew the fill lease of the fill token in `expect`. A TTL of zero gives the fill up."""
    fills, since = home.entries.fills, home.state.since_of(item.key)
    if not fills.is_granted_to(item.key, item.write.expect, since):
        return MISS
    if item.expiry > item.now:
        fills.grant(item.key, item.write.expect, since, item.now)
    else:
        fills.cancel(item.key)
    return DONE


@decides(pb.OP_FILL)
def fill(home: Home, item: Item) -> pb.Result:
    """Store the value, unless something has ended the fill of the fill token in `expect`."""
    fills = home.entries.fills
    if not fills.is_granted_to(item.key, item.write.expect, home.state.since_of(item.key)):
        return home.decline(item)
    if is_final(result := home.store(item)):
        fills.cancel(item.key)
    return result


def _store_if(conditions: Sequence[int], home: Home, item: Item) -> pb.Result:
    old_expiry = item.found.entry.expires if item.found else None
    if not all_hold(conditions, item.found is not None, old_expiry or 0.0, item.expiry):
        return home.decline(item)
    return home.store(item, old_expiry if item.write.keep_ttl else None)


def _expire_if(conditions: Sequence[int], home: Home, item: Item) -> pb.Result:
    entry, expires = item.found.entry if item.found else None, item.expiry
    if entry and not all_hold(conditions, True, entry.expires, expires):
        return MISS
    # An expiry that has passed is a deletion, and so ends a fill as a deletion does.
    if expires <= item.now:
        home.entries.fills.cancel(item.key)
    if entry is None:
        return MISS
    home.entries.save(item.key, entry.kind, entry.payload, entry.version, expires, item.now)
    return DONE


def _refuse_old_collection(home: Home, item: Item) -> pb.Result | None:
    """A collection cannot be returned as the old value. An older caller reports this outcome."""
    if not (item.write.returns_old and item.found and item.found.collection):
        return None
    result = home.decline(item, pb.OUTCOME_TOO_LARGE)
    result.collection = item.found.collection
    return result


def _with_old(result: pb.Result, item: Item) -> pb.Result:
    """Adds the old entry's version, and its value if the caller asked for that."""
    if item.found is None or result.outcome not in DONE_OR_MISS:
        return result
    value = item.found.value if item.write.returns_old else b""
    return pb.Result(outcome=result.outcome, value=value, version=item.found.entry.version)
