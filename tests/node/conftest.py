from types import SimpleNamespace

import pytest

from rjcache_node.sharing import turns


@pytest.fixture
def turn_clock(monkeypatch):
    """The time by which turns are measured, in a list of one. It moves only when it is set."""
    now = [0.0]
    monkeypatch.setattr(turns, "clocks", SimpleNamespace(now=lambda: now[0]))
    return now
