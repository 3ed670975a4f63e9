import subprocess
import sys
import sysconfig

import pytest

from rjcache import Client
from rjcache.testing import LocalCluster
from tests.support import ROOT

pytestmark = pytest.mark.cluster


PROTOS = ROOT / "protos"

CALLER = """
import sys

generated, site_packages, address = sys.argv[1:]
sys.path += [generated, site_packages]

import grpc
import cache_pb2 as pb
import cache_pb2_grpc

with grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)]) as channel:
    cache = cache_pb2_grpc.CacheStub(channel)
    put = pb.PutRequest(key=b"theirs", value=b"from gRPC", encoding=pb.ENCODING_TEXT)
    cache.Put(put, timeout=10)
    for key in (b"theirs", b"ours", b"absent"):
        reply = cache.Get(pb.GetRequest(key=key), timeout=10)
        print(reply.found, reply.value)
assert not [name for name in sys.modules if name.startswith("rjcache")]
"""


def test_a_generated_client_shares_keys_with_the_library_through_any_node(tmp_path):
    protoc = [sys.executable, "-m", "grpc_tools.protoc", f"-I{PROTOS / 'rjcache' / 'v1'}"]
    outputs = [f"--python_out={tmp_path}", f"--grpc_python_out={tmp_path}"]
    subprocess.run([*protoc, *outputs, "cache.proto"], check=True)

    with LocalCluster(2) as cluster, Client(cluster.url, timeout=5, strict=True) as client:
        client.put("ours", "from Python")
        # One of the two is the key's home.
        for address in cluster.grpc_url.removeprefix("rjcache+grpc://").split(","):
            paths = [tmp_path, sysconfig.get_path("platlib")]
            printed = subprocess.check_output(
                [sys.executable, "-I", "-S", "-c", CALLER, *paths, address], text=True, timeout=60
            )
            assert printed.splitlines() == ["True b'from gRPC'", "True b'from Python'", "False b''"]
            assert client.get("theirs") == "from gRPC"
            location = client.locate("theirs")
            assert location.holder == location.home
            client.delete("theirs")
