import subprocess
import sys

import pytest

# In a process of its own, since this one has threads.
PROGRAM = """
import contextlib, os, resource, signal, socket
from rjcache._net.unshared import keep_from_children

signal.signal(signal.SIGPIPE, signal.SIG_DFL)
ours, peer = socket.socketpair()
keep_from_children(ours)

def child_can_write():
    if (child := os.fork()) == 0:
        with contextlib.suppress(OSError):
            os.write(ours.fileno(), b"child")
            os._exit(0)
        os._exit(1)
    return {0: True, 1: False}[os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])]
"""

SCENES = {
    "only the parent keeps it": """
assert not child_can_write()
ours.send(b"parent")
assert peer.recv(99) == b"parent"
""",
    "with no descriptor to spare": """
resource.setrlimit(resource.RLIMIT_NOFILE, (32, 32))
with contextlib.suppress(OSError):
    while True:
        os.dup(0)
assert not child_can_write()
""",
    "its number has gone to another socket": """
another, its_peer = socket.socketpair()
os.dup2(another.fileno(), ours.fileno())
assert child_can_write()
""",
}


@pytest.mark.parametrize("scene", SCENES)
def test_a_child_loses_our_sockets_and_nothing_else(scene):
    command = [sys.executable, "-c", PROGRAM + SCENES[scene]]
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, timeout=60)
    assert (done.returncode, done.stderr) == (0, b"")
