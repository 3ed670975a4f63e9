"""The only module that speaks to etcd."""

import asyncio
import math
from collections.abc import Awaitable, Callable, Mapping, Sequence
from time import monotonic
from typing import Any, cast

from rjcache._net.channels import async_channel, blocking_channel, grpc, reraise_if_task_cancelled

# isort: split
from pyetcd import etcdrpc

from rjcache._core.cluster.etcd import EtcdError, Expected, Lease, Record
from rjcache._core.cluster.registry import Paths
from rjcache._core.cluster.ring import Ring
from rjcache._errors import Unauthorized, Unavailable
from rjcache._net.access import TLS, EtcdAccess
from rjcache._net.forking import fork_guard
from rjcache.v1.control_pb2 import Leader

_rpc: Any = etcdrpc
# A member that has lost its quorum then fails at once, instead of when the call times out.
_REQUIRE_LEADER = (("hasleader", "true"),)
_OPEN = EtcdAccess()
# etcd checks a password with bcrypt, which is meant to be slow.
_LOGIN_PATIENCE = 2
_AUTH_IS_OFF = "authentication is not enabled"
_ALARMS = {1: "NOSPACE", 2: "CORRUPT"}


def _range(path: str) -> dict[str, bytes]:
    key = path.encode()
    # "0" is the character after "/".
    return {"key": key, "range_end": key[:-1] + b"0"} if path.endswith("/") else {"key": key}


def _cause(error: grpc.RpcError) -> str:
    call = cast(grpc.Call, error)
    if call.code() == grpc.StatusCode.DEADLINE_EXCEEDED:
        return "timed out"
    return (call.details() or call.code().name).rpartition(": ")[2]


def _is_refusal(error: grpc.RpcError) -> bool:
    details = cast(grpc.Call, error).details() or ""
    signs = ("authentication", "permission denied", "user name", "CERTIFICATE_VERIFY_FAILED")
    return any(sign in details for sign in signs)


def _is_stale_login(error: grpc.RpcError) -> bool:
    # The last is what a caller hears first when authentication has been turned on.
    signs = ("invalid auth token", "revision of auth store is old", "user name is empty")
    return _cause(error) in signs


def _log_in(channel: Any, access: EtcdAccess, timeout: float) -> Any:
    request = _rpc.AuthenticateRequest(name=access.user, password=access.password)
    return _rpc.AuthStub(channel).Authenticate(request, timeout=timeout)


def _without_login(error: grpc.RpcError) -> tuple[tuple[str, str], ...]:
    """Credentials have to be rolled out before etcd can be told to ask for them."""
    if _cause(error) != _AUTH_IS_OFF:
        raise error
    return ()


def _comparisons(expected: Expected) -> list[dict[str, Any]]:
    tests: list[dict[str, Any]] = [
        {"key": key.encode(), "target": "MOD", "result": "EQUAL", "mod_revision": revision}
        for key, revision in expected.revisions.items()
    ]
    if expected.nothing_new:
        prefix, revision = expected.nothing_new
        older = {"target": "CREATE", "result": "LESS", "create_revision": revision + 1}
        tests.append({**_range(prefix), **older})
    return tests


class _Endpoint:
    def __init__(self, address: str, tls: TLS | None) -> None:
        self.address = address
        self.channel = async_channel(address, tls)
        self.kv = _rpc.KVStub(self.channel)
        self.lease = _rpc.LeaseStub(self.channel)
        self.watch = _rpc.WatchStub(self.channel)
        self.maintenance = _rpc.MaintenanceStub(self.channel)
        self.metadata: tuple[tuple[str, str], ...] = _REQUIRE_LEADER
        self.has_logged_in = False


class AsyncEtcd:
    """Uses one member at a time, and moves to the next when a call fails."""

    def __init__(
        self, addresses: Sequence[str], timeout: float, access: EtcdAccess = _OPEN
    ) -> None:
        self._addresses = list(addresses)
        self._timeout = timeout
        self._access = access
        self._endpoint = _Endpoint(self._addresses[0], access.tls)

    async def grant(self, ttl: float) -> Lease:
        request = _rpc.LeaseGrantRequest(TTL=math.ceil(ttl))
        granted = await self._call(lambda at, **kw: at.lease.LeaseGrant(request, **kw))
        return Lease(granted.ID, granted.TTL)

    async def renew(self, lease: int) -> bool:
        async def keep_alive(at: _Endpoint, **options: Any) -> Any:
            call = at.lease.LeaseKeepAlive(iter([_rpc.LeaseKeepAliveRequest(ID=lease)]), **options)
            return [response async for response in call]

        responses = await self._call(keep_alive)
        if not responses:
            raise EtcdError("etcd closed the stream without renewing the lease")
        return bool(responses[0].TTL > 0)

    async def revoke(self, lease: int) -> None:
        request = _rpc.LeaseRevokeRequest(ID=lease)
        await self._call(lambda at, **kw: at.lease.LeaseRevoke(request, **kw))

    async def read(self, *paths: str) -> dict[str, Record]:
        request = _rpc.TxnRequest(success=[{"request_range": _range(path)} for path in paths])
        reply = await self._call(lambda at, **kw: at.kv.Txn(request, **kw))
        return {
            found.key.decode(errors="replace"): Record(found.value, found.mod_revision, found.lease)
            for response in reply.responses
            for found in response.response_range.kvs
        }

    async def write(self, values: Mapping[str, bytes], expected: Expected, lease: int = 0) -> bool:
        request = _rpc.TxnRequest(
            compare=_comparisons(expected),
            success=[
                {"request_put": {"key": key.encode(), "value": value, "lease": lease}}
                for key, value in values.items()
            ],
        )
        return bool((await self._call(lambda at, **kw: at.kv.Txn(request, **kw))).succeeded)

    async def alarms(self) -> list[str]:
        request = _rpc.AlarmRequest(action="GET")
        reply = await self._call(lambda at, **kw: at.maintenance.Alarm(request, **kw), aside=True)
        return sorted({_ALARMS.get(each.alarm, f"alarm {each.alarm}") for each in reply.alarms})

    async def version(self) -> str:
        """Of the member in use."""
        request = _rpc.StatusRequest()
        reply = await self._call(lambda at, **kw: at.maintenance.Status(request, **kw), aside=True)
        return str(reply.version)

    async def watch(self, prefix: str, on_change: Callable[[], None]) -> None:
        # etcd keeps a watch going after the requests have ended.
        requests = iter([_rpc.WatchRequest(create_request=_range(prefix))])
        call = self._endpoint.watch.Watch(requests, metadata=self._endpoint.metadata)
        try:
            async for response in call:
                on_change()
                if response.canceled:
                    return
        except grpc.RpcError:
            return
        except asyncio.CancelledError:
            reraise_if_task_cancelled()
        finally:
            call.cancel()

    async def close(self) -> None:
        await self._endpoint.channel.close()

    async def _call(self, method: Callable[..., Awaitable[Any]], *, aside: bool = False) -> Any:
        """etcd may deny a call that is `aside`, which is no reason to leave that member."""
        at = self._endpoint
        try:
            return await self._call_logged_in(at, method)
        except asyncio.CancelledError:
            reraise_if_task_cancelled()
            raise EtcdError(f"etcd at {at.address}: the connection was closed") from None
        except grpc.RpcError as error:
            if at is self._endpoint and not aside:
                self._addresses.append(self._addresses.pop(0))
                self._endpoint = _Endpoint(self._addresses[0], self._access.tls)
                # This also ends a watch that has gone silent there.
                await at.channel.close()
            raise EtcdError(f"etcd at {at.address}: {_cause(error)}") from None

    async def _call_logged_in(self, at: _Endpoint, method: Callable[..., Awaitable[Any]]) -> Any:
        if at.has_logged_in or not self._access.user:
            try:
                return await method(at, timeout=self._timeout, metadata=at.metadata)
            except grpc.RpcError as error:
                # etcd checks the token before it applies anything, so a repeat is safe.
                if not (at.has_logged_in and _is_stale_login(error)):
                    raise
        try:
            answer = await _log_in(at.channel, self._access, self._timeout * _LOGIN_PATIENCE)
            at.metadata = (*_REQUIRE_LEADER, ("token", answer.token))
        except grpc.RpcError as error:
            at.metadata = (*_REQUIRE_LEADER, *_without_login(error))
        at.has_logged_in = True
        return await method(at, timeout=self._timeout, metadata=at.metadata)


def read_ring(
    endpoints: Sequence[str], cluster: str, timeout: float, access: EtcdAccess = _OPEN
) -> Ring:
    stored = _read_once(endpoints, Paths(cluster).ring, timeout, access)
    if stored is None:
        raise Unavailable(
            f"etcd has no ring for the cluster {cluster!r}: "
            "check its name, and that a coordinator and a node are running"
        )
    return Ring.decode(stored)


def read_leader(endpoints: Sequence[str], cluster: str, timeout: float) -> str | None:
    stored = _read_once(endpoints, Paths(cluster).leader, timeout, _OPEN)
    return None if stored is None else Leader.FromString(stored).id


def _blocking_login(
    channel: grpc.Channel, access: EtcdAccess, timeout: float
) -> tuple[tuple[str, str], ...]:
    try:
        return (("token", _log_in(channel, access, timeout).token),) if access.user else ()
    except grpc.RpcError as error:
        return _without_login(error)


def _read_once(
    endpoints: Sequence[str], key: str, timeout: float, access: EtcdAccess
) -> bytes | None:
    deadline, causes = monotonic() + timeout, []
    for position, address in enumerate(endpoints):
        share = (deadline - monotonic()) / (len(endpoints) - position)
        with fork_guard.calling(), blocking_channel(address, access.tls) as channel:
            try:
                login = _blocking_login(channel, access, share)
                reply = _rpc.KVStub(channel).Range(_rpc.RangeRequest(**_range(key)), share, login)
            except grpc.RpcError as error:
                if _is_refusal(error):
                    raise Unauthorized(
                        f"etcd at {address}: {_cause(error)}: check the RJCACHE_ETCD_ variables"
                    ) from None
                causes.append(f"{address}: {_cause(error)}")
            else:
                return bytes(reply.kvs[0].value) if reply.kvs else None
    raise Unavailable(f"no etcd answered ({'; '.join(causes)}): check the address")
