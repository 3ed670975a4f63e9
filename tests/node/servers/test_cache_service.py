"""The Cache service as callers without the SDK meet it."""

import re
import shutil
import subprocess

import grpc
import pytest
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.message_factory import GetMessageClass
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)

from rjcache import Client
from rjcache._core.limits import DEFAULT_MAX_VALUE
from rjcache._net.channels import blocking_channel
from rjcache.testing import LocalCluster
from rjcache.v1 import cache_pb2 as pb
from rjcache.v1.cache_pb2_grpc import CacheStub
from tests.support import ROOT

pytestmark = pytest.mark.cluster


Code = grpc.StatusCode


def addresses(cluster):
    return cluster.grpc_url.partition("://")[2].split(",")


def failure(method, request):
    with pytest.raises(grpc.RpcError) as caught:
        method(request, timeout=60)
    return caught.value.code(), caught.value.details()


@pytest.fixture(scope="module")
def cluster():
    # A killed node stays in the ring for as long as its lease.
    with LocalCluster(2, lease_ttl=60) as cluster:
        yield cluster


@pytest.fixture
def channel(cluster):
    with blocking_channel(addresses(cluster)[0], None) as channel:
        yield channel


@pytest.fixture
def stub(channel):
    return CacheStub(channel)


def test_delete_prefix(cluster, stub, namespace):
    with Client(cluster.url, namespace=namespace, timeout=20, strict=True) as cache:
        cache.put_many({f"{start}{number}": 1 for start in "ab" for number in range(20)})
        stub.DeletePrefix(pb.DeletePrefixRequest(namespace=namespace, prefix=b"a"), timeout=60)
        for bad in (
            {"prefix": b""},
            {"prefix": bytes(4097)},
            {"prefix": b"b", "namespace": "n" * 251},
        ):
            request = pb.DeletePrefixRequest(**{"namespace": namespace} | bad)
            assert failure(stub.DeletePrefix, request)[0] == Code.INVALID_ARGUMENT
        assert set(cache.scan()) == {f"b{number}" for number in range(20)}


def test_reflection_is_enough_to_make_a_call(cluster, channel):
    database = ProtoReflectionDescriptorDatabase(channel)
    assert {"rjcache.v1.Cache", "rjcache.v1.Node"} <= set(database.get_services())
    put = DescriptorPool(database).FindServiceByName("rjcache.v1.Cache").methods_by_name["Put"]
    request = GetMessageClass(put.input_type)(key=b"reflected", value=b"yes")
    channel.unary_unary("/rjcache.v1.Cache/Put")(request.SerializeToString(), timeout=10)
    with Client(cluster.url, strict=True, timeout=10) as cache:
        assert cache.get("reflected") == b"yes"


@pytest.mark.parametrize(
    ("method", "message", "cause"),
    [
        ("Get", pb.GetRequest(), "empty"),
        ("Delete", pb.DeleteRequest(key=b"k" * 4097), "4,096"),
        ("Get", pb.GetRequest(key=b"k", namespace="n" * 251), "namespace"),
        ("Put", pb.PutRequest(key=b"k", ttl=float("nan")), "NaN"),
        ("Put", pb.PutRequest(key=b"k", encoding=99), "encoding"),
        ("Put", pb.PutRequest(key=b"k", value=b"x", encoding=pb.ENCODING_INTEGER), "integer"),
        ("GetMany", pb.GetManyRequest(keys=[b"k"] * 4097), "4097"),
    ],
)
def test_a_bad_request_is_an_invalid_argument(stub, method, message, cause):
    code, details = failure(getattr(stub, method), message)
    assert code == Code.INVALID_ARGUMENT
    assert cause in details


def test_a_batch_with_a_value_too_large_says_that_the_rest_was_stored(stub):
    large = pb.Item(key=b"large", value=bytes(DEFAULT_MAX_VALUE + 1))
    code, details = failure(stub.PutMany, pb.PutManyRequest(items=[large, pb.Item(key=b"small")]))
    assert code == Code.RESOURCE_EXHAUSTED
    assert details.startswith("of 2 keys, 1 were applied and 0 more may have been. For b'large'")
    assert stub.Get(pb.GetRequest(key=b"small")).found


def test_get_many_stops_at_its_limit(stub):
    stub.Put(pb.PutRequest(key=b"wide", value=bytes(2**22)))
    assert len(stub.GetMany(pb.GetManyRequest(keys=[b"wide"] * 16)).items) == 16
    # The second is 16 GiB, which could not be gathered first.
    for count in (17, 4096):
        code, details = failure(stub.GetMany, pb.GetManyRequest(keys=[b"wide"] * count))
        assert code == Code.RESOURCE_EXHAUSTED
        assert "64 MiB" in details


def test_the_node_example_shares_values_with_python(cluster, tmp_path):
    if not (shutil.which("node") and shutil.which("npm")):
        pytest.skip("needs node and npm, which are not both on the PATH")
    shutil.copytree(ROOT / "protos", tmp_path / "protos")
    folder = tmp_path / "examples/node"
    shutil.copytree(ROOT / "examples/node", folder, ignore=shutil.ignore_patterns("node_modules"))

    def run(*command):
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=120)
        assert done.returncode == 0, done.stderr
        return done.stdout.splitlines()

    run("npm", "install", "--prefer-offline", "--ignore-scripts", "--no-audit", "--no-fund")
    with Client(cluster.url, namespace="example", strict=True, timeout=10) as cache:
        for address in addresses(cluster):
            cache.clear()
            cache.put_many({"py:text": "naïve", "py:bytes": b"\xfe\x00", "py:int": -(2**63)})
            assert run("node", "main.js", address) == [
                "greeting: héllo from Node",
                "deleted: true 1",
                "a: undefined",
                "py:text: naïve",
                "py:bytes: <Buffer fe 00>",
                "py:int: -9223372036854775808n",
            ]
            assert cache.get_many(["greeting", "bytes", "count", "b"]) == {
                "greeting": "héllo from Node",
                "bytes": b"\x00\xff",
                "count": 41,
            }


# Last, because it leaves the cluster a node short.
def test_a_batch_that_meets_a_dead_node_counts_what_was_applied(cluster, stub):
    keys = [b"key %d" % number for number in range(64)]
    cluster.kill(cluster.node_ids[1])

    def applied(method, request):
        code, details = failure(method, request)
        assert code == Code.UNAVAILABLE
        return int(re.match(r"of 64 keys, (\d+) were applied", details)[1])

    stored = applied(stub.PutMany, pb.PutManyRequest(items=[pb.Item(key=key) for key in keys]))
    assert 0 < stored < len(keys)
    reads = [stub.Get.future(pb.GetRequest(key=key), timeout=60) for key in keys]
    assert {read.code() for read in reads} == {Code.OK, Code.UNAVAILABLE}
    found = [key for key, read in zip(keys, reads, strict=True) if read.code() == Code.OK]
    assert len(stub.GetMany(pb.GetManyRequest(keys=found)).items) == stored
    assert applied(stub.DeleteMany, pb.DeleteManyRequest(keys=keys)) == stored
    assert not stub.GetMany(pb.GetManyRequest(keys=found)).items
