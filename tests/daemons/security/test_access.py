"""Every way in to a daemon, with the right secrets and without."""

import asyncio
import re

import grpc
import pytest

from rjcache import AsyncClient, Client, Unauthorized, Unavailable
from rjcache._net.access import Access
from rjcache._net.channels import blocking_channel, metadata_for
from rjcache.v1 import cache_pb2, cache_pb2_grpc, control_pb2, control_pb2_grpc, node_pb2_grpc
from rjcache.v1 import node_pb2 as pb
from tests.daemons.security.secured import (
    SECOND_TOKEN,
    SERVER_NAME,
    TOKEN,
    WRONG_TOKEN,
    SecuredCluster,
)
from tests.support import error_line, run_rjcache, wait_until
from tests.support.near import hold
from tests.support.wire import Wire

pytestmark = pytest.mark.cluster


BAD_TOKENS = ["", WRONG_TOKEN, TOKEN[:-1], TOKEN + "0"]
CACHE_CALLS = {
    "Get": cache_pb2.GetRequest(key=b"key"),
    "Put": cache_pb2.PutRequest(key=b"key"),
    "Delete": cache_pb2.DeleteRequest(key=b"key"),
    "GetMany": cache_pb2.GetManyRequest(keys=[b"key"]),
    "PutMany": cache_pb2.PutManyRequest(items=[{"key": b"key"}]),
    "DeletePrefix": cache_pb2.DeletePrefixRequest(prefix=b"key"),
    "DeleteMany": cache_pb2.DeleteManyRequest(keys=[b"key"]),
}


@pytest.fixture(params=["url", "grpc_url"])
def url(request, mutual):
    return getattr(mutual, request.param)


@pytest.fixture(params=["blocking", "asyncio"])
def round_trip(request, url):
    async def on_asyncio(**access):
        async with AsyncClient(url, timeout=5, **access) as client:
            await client.put("trip", "value")
            return await client.get("trip")

    def run(**access):
        if request.param == "asyncio":
            return asyncio.run(on_asyncio(**access))
        with Client(url, timeout=5, **access) as client:
            client.put("trip", "value")
            return client.get("trip")

    return run


@pytest.fixture(params=["Call", "Report", *CACHE_CALLS])
def knock(request, mutual):
    """Make one gRPC call, and give its status code."""
    method = request.param

    def call(token, tls):
        address = mutual.coordinator_address if method == "Report" else mutual.addresses().grpc
        options = {"metadata": metadata_for(Access(token)), "timeout": 10}
        with blocking_channel(address, tls) as channel:
            try:
                if method == "Report":
                    stub = control_pb2_grpc.CoordinatorStub(channel)
                    list(stub.Report(iter([control_pb2.Load()]), **options))
                elif method == "Call":
                    node_pb2_grpc.NodeStub(channel).Call(pb.Request(), **options)
                else:
                    stub = cache_pb2_grpc.CacheStub(channel)
                    getattr(stub, method)(CACHE_CALLS[method], **options)
            except grpc.RpcError as error:
                assert not token or token not in error.details()
                return error.code()
        return grpc.StatusCode.OK

    return call


@pytest.fixture(scope="module")
def one_way(ours):
    with SecuredCluster(1, {"RJCACHE_TOKEN": TOKEN, **ours.variables()}) as cluster:
        yield cluster


def test_clients_get_in_with_either_token(round_trip, ours):
    for token in (TOKEN, SECOND_TOKEN):
        assert round_trip(token=token, tls=ours.tls()) == "value"


def test_clients_are_refused_a_bad_token(round_trip, ours):
    for token in BAD_TOKENS:
        with pytest.raises(Unauthorized, match="token") as caught:
            round_trip(token=token, tls=ours.tls())
        assert WRONG_TOKEN not in repr(caught.value) and TOKEN[:-1] not in repr(caught.value)


def test_clients_refuse_an_untrusted_server(round_trip, ours, theirs):
    for tls in (ours.tls(ca=theirs.ca), ours.tls(server_name="other.test")):
        with pytest.raises(Unauthorized, match="certificate"):
            round_trip(token=TOKEN, tls=tls)


def test_mutual_tls_refuses_clients_without_a_trusted_certificate(url, ours, theirs):
    for tls in (None, ours.tls(cert=None, key=None), theirs.tls(ca=ours.ca)):
        with (
            Client(url, token=TOKEN, tls=tls, timeout=0.3) as client,
            pytest.raises((Unauthorized, Unavailable)),
        ):
            client.put("intruder", 1)
    with Client(url, token=TOKEN, tls=ours.tls(), timeout=5, strict=True) as client:
        assert client.get("intruder") is None


def test_a_refused_read_is_not_passed_off_as_a_miss(url, ours):
    with Client(url, tls=ours.tls(), timeout=5) as client, pytest.raises(Unauthorized):
        client.get("key")


def test_grpc_calls_need_a_token(knock, ours):
    for token in (TOKEN, SECOND_TOKEN):
        assert knock(token, ours.tls()) == grpc.StatusCode.OK
    for token in BAD_TOKENS:
        assert knock(token, ours.tls()) == grpc.StatusCode.UNAUTHENTICATED


def test_grpc_calls_need_a_trusted_certificate(knock, ours, theirs):
    for tls in (None, ours.tls(cert=None, key=None), theirs.tls(ca=ours.ca)):
        assert knock(TOKEN, tls) == grpc.StatusCode.UNAVAILABLE


@pytest.mark.parametrize("kind", ["url", "grpc_url"])
def test_one_way_tls_needs_no_client_certificate(one_way, ours, kind):
    tls = ours.tls(cert=None, key=None)
    with Client(getattr(one_way, kind), token=TOKEN, tls=tls, timeout=5) as client:
        client.put("key", kind)
        assert client.get("key") == kind


def test_a_request_after_a_refused_greeting_is_not_answered(one_way, ours):
    with Wire(one_way.addresses().direct, greet=False) as wire:
        context = Access(tls=ours.tls()).ssl_context
        wire.socket = context.wrap_socket(wire.socket, server_hostname=ours.tls().server_name)
        assert wire.ask(pb.Hello(protocol=1, token="é")).status == pb.STATUS_UNAUTHORIZED
        assert wire.ask(pb.Request()) is None


def test_keys_move_between_nodes_under_mutual_tls(mutual, ours):
    values = {f"moved-{number}": number for number in range(200)}
    with Client(mutual.url, token=TOKEN, tls=ours.tls(), timeout=5, strict=True) as client:
        client.put_many(values)
        mutual.add_node()
        assert client.get_many(values) == values


@pytest.mark.parametrize("flaw", ["no token", "wrong token", "untrusted certificate"])
def test_a_node_without_the_secrets_gets_no_values_from_its_peers(flaw, ours, theirs):
    changes, token, cause = {
        "no token": ({"RJCACHE_TOKEN": None}, "", "token"),
        "wrong token": ({"RJCACHE_TOKEN": WRONG_TOKEN}, WRONG_TOKEN, "token"),
        "untrusted certificate": ({"RJCACHE_TLS_CA": theirs.ca}, TOKEN, "certificate"),
    }[flaw]
    values = {b"%d" % number: b"private" for number in range(50)}
    with SecuredCluster(1, {"RJCACHE_TOKEN": TOKEN, **ours.variables()}) as cluster:
        with Client(cluster.url, token=TOKEN, tls=ours.tls(), timeout=5) as client:
            client.put_many(values)
        stranger = cluster.start_stranger(**changes)

        def refused_by_its_peer():
            assert stranger in cluster.node_ids, cluster.log(stranger)
            try:
                reply = stub.GetMany(request, metadata=metadata_for(Access(token)), timeout=10)
            except grpc.RpcError as error:
                return cause in error.details() and cluster.addresses().direct in error.details()
            assert not reply.items
            return False

        with blocking_channel(cluster.addresses(stranger).grpc, ours.tls()) as channel:
            stub, request = cache_pb2_grpc.CacheStub(channel), cache_pb2.GetManyRequest(keys=values)
            wait_until(refused_by_its_peer, timeout=30)
        assert stranger in cluster.node_ids
        assert TOKEN not in cluster.logs() and WRONG_TOKEN not in cluster.logs()


def test_the_command_reads_a_token_file(mutual, ours, tmp_path):
    file = tmp_path / "token"
    env = {"RJCACHE_URL": mutual.url, "RJCACHE_TOKEN_FILE": str(file), **ours.variables()}
    file.write_text(SECOND_TOKEN + "\n")
    assert "node-0" in run_rjcache("status", env=env).stdout
    file.write_text(WRONG_TOKEN)
    line = error_line(run_rjcache("status", env=env))
    assert "token" in line and WRONG_TOKEN not in line


def test_following_the_commands_advice_gets_it_in(mutual, ours, tmp_path):
    (tmp_path / "token").write_text(TOKEN)
    command = ["delete", "key", "--url", mutual.url, "--tls"]
    for advice in (
        {"--tls-ca": ours.ca, "--tls-server-name": SERVER_NAME},
        {"--tls-cert": ours.cert, "--tls-key": ours.key},
        {"--token-file": tmp_path / "token"},
    ):
        assert re.findall(r"--[a-z-]+", error_line(run_rjcache(*command))) == list(advice)
        command += [f"{flag}={value}" for flag, value in advice.items()]
    assert run_rjcache(*command).returncode == 0


def test_no_token_shows_in_a_log_or_a_repr(mutual, url, ours, caplog):
    caplog.set_level("DEBUG")
    with Client(url, token=WRONG_TOKEN, tls=ours.tls(), timeout=5) as client:
        with pytest.raises(Unauthorized):
            client.put("key", 1)
        shown = repr(client) + repr(vars(client)) + caplog.text + mutual.logs()
    assert "node-0" in shown
    assert not [token for token in (TOKEN, SECOND_TOKEN, WRONG_TOKEN) if token in shown]


def test_a_near_cache_hears_recalls_through_tls_and_a_token(mutual, ours):
    def the_listener_drops_the_copy():
        near.put("near", "old")
        hold(near, "near")
        writer.put("near", "new")
        # With no read since, only the listener can have done so.
        return not near._near.here().copies

    access = {"token": TOKEN, "tls": ours.tls(), "timeout": 20, "strict": True}
    with (
        Client(mutual.url, **access, near_cache="1MiB") as near,
        Client(mutual.url, **access) as writer,
    ):
        wait_until(the_listener_drops_the_copy)
        assert near.get("near") == "new"
