"""Redis commands on the general path: opening a key for them, and committing what they leave."""

from rjcache.v1 import node_pb2 as pb
from rjcache_node.core.commands.key_state import KeyState
from rjcache_node.core.commands.runs import MAY_SPILL, Runner
from rjcache_node.core.keys.home import TOO_LARGE, Home, Item
from rjcache_node.core.store.entry import POINTER

_FULL = pb.Result(outcome=pb.OUTCOME_FULL)


def answer_run(home: Home, item: Item, *, may_write: bool) -> pb.Result:
    key, encoded = open_key(home, item), item.write.value
    if (replies := Runner(key).answer(encoded, may_write)) is None:
        return TOO_LARGE
    if key.is_changed and encoded[0] & MAY_SPILL and _belongs_elsewhere(home, item, key):
        return _FULL
    commit(home, item, key)
    return pb.Result(value=replies)


def open_key(home: Home, item: Item) -> KeyState:
    key = KeyState(home.context)
    key.open(item.key, item.now)
    if (found := item.found) and found.collection:
        entry = found.entry
        key.find(entry.payload, len(entry.payload), entry.kind, entry.expires)
    elif found:
        key.find(found.value, len(found.value), found.encoding, found.entry.expires)
    return key


def commit(home: Home, item: Item, key: KeyState) -> None:
    """What was changed stays at the home, even if the old value had spilled."""
    entries = home.entries
    home.hits, home.misses = home.hits + key.hits, home.misses + key.misses
    if key.ends_fill:
        entries.fills.cancel(item.key)
    if not key.is_changed:
        if key.is_used and item.found:
            entries.store.use(item.key)
    elif not key.is_present:
        entries.watches.by_key.pop(item.key, None)
        entries.store.remove(item.key)
    else:
        old = None if key.has_new_value else item.found
        version = old.entry.version if old else home.versions.take()
        contents = key.contents()
        payload = (
            contents if isinstance(contents, bytes) else entries.large.keep(item.key, contents)
        )
        entries.save(item.key, key.kind, payload, version, key.expires, item.now)


def _belongs_elsewhere(home: Home, item: Item, key: KeyState) -> bool:
    """Whether the new value should spill, or a spilled one that got a new expiry should stay so."""
    if not key.is_present:
        return False
    if key.is_replaced:
        return home.entries.should_spill(item.key, key.kind, key.size)
    return not key.has_new_value and item.found is not None and item.found.entry.kind == POINTER
