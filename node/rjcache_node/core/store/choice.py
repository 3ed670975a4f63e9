"""Which store a node runs."""

from collections.abc import Callable
from importlib.machinery import ExtensionFileLoader
from importlib.util import find_spec

from rjcache._core.cluster.placement import home_cell
from rjcache._core.stores import StoreKind
from rjcache_node.core.store.cachetools_store import CachetoolsStore
from rjcache_node.core.store.store import OnDropped, Store

NOT_COMPILED = (
    "the packed store was not compiled when rjcache was installed: install a C compiler and "
    "Python's headers (on Debian, gcc and python3-dev), and then install rjcache again, "
    "with pip's --no-cache-dir"
)


def is_compiled() -> bool:
    """The packed store's sources are always installed, but they run only as extension modules."""
    spec = find_spec("rjcache_node.core.store.packed.packed_store")
    return spec is not None and isinstance(spec.loader, ExtensionFileLoader)


def quickest_home_cell() -> Callable[[bytes, int], int]:
    if not is_compiled():
        return home_cell
    from rjcache_node.core.store.packed.hashing import cell_of

    return cell_of


def check_available(kind: StoreKind) -> None:
    if kind is StoreKind.PACKED and not is_compiled():
        raise ValueError(f"cannot run --store packed, as {NOT_COMPILED}")


def new_store(
    kind: StoreKind,
    max_memory: int,
    max_items: int | None,
    on_dropped: OnDropped,
    secret: int,
) -> Store:
    """`secret` is 64 random bits, which keep callers from choosing keys that collide."""
    check_available(kind)
    if kind is StoreKind.CACHETOOLS or not is_compiled():
        return CachetoolsStore(max_memory, max_items, on_dropped)
    from rjcache_node.core.store.packed.packed_store import PackedStore

    return PackedStore(max_memory, max_items, on_dropped, secret)
