import pytest

from rjcache_node.core.lua.sandbox import Sandbox


@pytest.fixture(scope="module")
def sandbox():
    return Sandbox(seed=1)


@pytest.fixture
def run(sandbox):
    """Runs a script whose every command is answered by `call`."""

    def run(source, *arguments, call=lambda _words, _protocol: b":1\r\n"):
        return sandbox.run(source.encode(), [], list(arguments), 2, lambda: call)

    return run
