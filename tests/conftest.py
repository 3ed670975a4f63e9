import asyncio
import signal
import threading
import uuid

import pytest

from rjcache.testing import LocalCluster


def pytest_configure():
    # A shell's background job ignores SIGINT, and so would the commands that tests interrupt.
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="module")
def loop():
    """An event loop on a thread of its own."""
    running = asyncio.new_event_loop()
    thread = threading.Thread(target=running.run_forever, daemon=True)
    thread.start()
    yield running
    running.call_soon_threadsafe(running.stop)
    thread.join()
    running.close()


@pytest.fixture
def namespace():
    return uuid.uuid4().hex


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """Keeps `make test-quick` quick: only a marked test, or its fixtures, may start a cluster."""
    with pytest.MonkeyPatch.context() as patch:
        if not item.get_closest_marker("cluster"):
            patch.setattr(LocalCluster, "start", _refuse)
        return (yield)


def _refuse(_cluster):
    pytest.fail("a test that starts a cluster needs `pytest.mark.cluster`")
