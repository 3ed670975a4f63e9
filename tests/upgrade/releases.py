"""The releases that a cluster may still run, and a cluster that mixes them with this code."""

import sys
from pathlib import Path
from typing import NamedTuple

from rjcache._core.version import VERSION
from rjcache.testing import LocalCluster
from rjcache_node.core.store.choice import is_compiled
from tests.support import ROOT


class Release(NamedTuple):
    name: str
    python: str
    # As its nodes report these.
    version: str | None
    store: str


def _installed(commit):
    """Where `make test-upgrade` has put it."""
    return str(ROOT / "build/releases" / commit / "bin/python")


_BEST_STORE = "packed" if is_compiled() else "cachetools"
# It has no Redis listener, near cache, scan or deletion by prefix.
FIRST = Release("first", _installed("42f89c624b099cbf05777d2e61bb29eefed8b1f5"), None, "cachetools")
SECOND = Release(
    "second", _installed("c09086ef5eee5fc0ce53e2313dfb1cba59707e4b"), "0.1.0", _BEST_STORE
)
RELEASES = (FIRST, SECOND)
THIS_CODE = Release("this code", sys.executable, VERSION, _BEST_STORE)


class MixedCluster(LocalCluster):
    """Each daemon runs what `release` is when it starts."""

    def __init__(self, release, nodes, **options):
        super().__init__(nodes, **options)
        self.release = release
        self._redis_of = {}

    @property
    def _python(self):
        return self.release.python

    def add_new_node(self):
        """One of this code. The ring has settled when it returns."""
        self.release = THIS_CODE
        node = self.add_node()
        self.wait_stable()
        return node

    def replace_coordinator(self):
        (old,) = self._processes.running("coordinator-")
        self._start_coordinator()
        self.drain(old)
        self._leader()

    def programs(self):
        daemons = self.node_ids + self._processes.running("coordinator-")
        return {Path(f"/proc/{self.pid(id)}/cmdline").read_text().split("\0")[0] for id in daemons}

    def redis_addresses(self):
        """Of the running nodes that have one, oldest first."""
        return [self._redis_of[id] for id in self.node_ids if id in self._redis_of]

    def _start_daemon(self, module, id, options):
        if module == "rjcache_node" and self.release is not FIRST:
            self._redis_of[id] = self._redis_address(id)
            options = {**options, "redis-listen": self._redis_of[id]}
        super()._start_daemon(module, id, options)
