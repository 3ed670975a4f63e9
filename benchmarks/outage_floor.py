"""The least that a dead node can cost a Django site: its keys miss, and take no time to do so."""

import os
from pathlib import Path
from typing import Any

from django.core.cache.backends.base import DEFAULT_TIMEOUT

from rjcache._core.keys import prefix_for, qualify
from rjcache.django import RJCache

# It names a file, which appears just before the kill and holds the node's id.
NOTICE_VARIABLE = "DEAD_NODE_NOTICE"


class ForewarnedCache(RJCache):
    """It is told which node will die, and makes no call for that node's keys from then on."""

    _dead_node = ""

    def get(self, key: Any, default: Any = None, version: int | None = None) -> Any:
        return default if self._is_lost(key, version) else super().get(key, default, version)

    def set(
        self, key: Any, value: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> None:
        if not self._is_lost(key, version):
            super().set(key, value, timeout, version)

    def _is_lost(self, key: Any, version: int | None) -> bool:
        if not self._dead_node and os.path.exists(notice := os.environ[NOTICE_VARIABLE]):
            self._dead_node = Path(notice).read_text()
        if not self._dead_node or (ring := self._client._operations._router.view.ring) is None:
            return False
        qualified = qualify(prefix_for(b"django"), self._key(key, version))
        return ring.home(qualified).id == self._dead_node
