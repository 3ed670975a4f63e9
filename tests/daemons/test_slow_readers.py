import contextlib
from pathlib import Path

from rjcache import Client
from rjcache._net.framing import frame
from rjcache.testing import LocalCluster
from rjcache.v1 import node_pb2 as pb
from tests.daemons.wire import Wire


def peak_memory(pid):
    return int(Path(f"/proc/{pid}/status").read_text().partition("VmHWM:")[2].split()[0]) * 1024


def test_a_caller_that_never_reads_cannot_make_a_node_buffer_its_replies():
    with LocalCluster(1) as cluster, Client(cluster.url, strict=True, timeout=10) as cache:
        value, pid = bytes(2**20), cluster.pid(cluster.node_ids[0])
        cache.put("large", value)
        before = peak_memory(pid)
        with Wire(cache.status().nodes[0].address) as wire:
            asking = frame(wire.request(pb.OP_GET, keys=[b"\0large"]).SerializeToString())
            wire.socket.settimeout(1)
            # This asks for a terabyte, and ends when the node stops reading.
            with contextlib.suppress(TimeoutError):
                wire.socket.sendall(asking * 2**20)
            assert cache.get("large") == value
            assert cache.status().nodes[0].hits < 100
            assert peak_memory(pid) - before < 32 * 2**20

            wire.socket.settimeout(15)
            assert all(wire.receive().results[0].value == value for _ in range(120))
