"""The fast path exists only for the packed store."""

from collections.abc import Callable

from rjcache._core.stores import StoreKind
from rjcache_node.core.fast_path.interface import FastPath, NoFastPath
from rjcache_node.core.fast_path.runs import FastRuns
from rjcache_node.core.handoff.recipient import Recipient
from rjcache_node.core.keys.home import Home
from rjcache_node.core.replication.replica import Replica


def new_fast_path(
    now: Callable[[], float], home: Home, recipient: Recipient, replica: Replica
) -> tuple[FastPath, FastRuns]:
    if home.entries.store.name != StoreKind.PACKED:
        return NoFastPath(), FastRuns(NoFastPath(), home.context)
    from rjcache_node.core.fast_path.changes import UsualChanges
    from rjcache_node.core.fast_path.compiled import CompiledFastPath
    from rjcache_node.core.fast_path.one_key import OneKey
    from rjcache_node.core.fast_path.run_requests import RunRequests

    fast_path = CompiledFastPath(
        now, home.state, home.entries, recipient, home.copies, home.versions
    )
    fast_runs = FastRuns(OneKey(fast_path), home.context)
    fast_path.on_runs = RunRequests(fast_path, fast_runs).reply
    fast_path.on_changes = UsualChanges(fast_path, replica).reply
    return fast_path, fast_runs
