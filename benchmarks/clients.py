"""Each cache's usual Python client, at its best settings, behind the same four calls."""

import importlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import redis
from pymemcache.client.hash import HashClient
from redis.utils import HIREDIS_AVAILABLE

from benchmarks.servers import Servers
from rjcache import CacheError, Client

OURS = "rjcache"
OURS_GRPC = "rjcache, gRPC"
OURS_CACHETOOLS = "rjcache, cachetools store"
PYMEMCACHE = "pymemcache"
REDIS = "redis-py"
PYLIBMC = "pylibmc"


class Contender(NamedTuple):
    name: str
    server_pids: Sequence[int]
    get: Callable[[str], Any]
    # Puts take a TTL in seconds.
    put: Callable[[str, bytes, int], Any]
    # Returns the values in the order of the keys.
    get_many: Callable[[Sequence[str]], Sequence[Any]]
    put_many: Callable[[Mapping[str, bytes], int], Any]


def _in_order(get_many: Callable[[Sequence[str]], Any]) -> Callable[[Sequence[str]], list[Any]]:
    return lambda keys: list(map(get_many(keys).get, keys))


def ours(url: str, pids: Sequence[int], name: str = OURS, timeout: float = 1.0) -> Contender:
    return of(Client(url, strict=True, timeout=timeout), name, pids)


def of(cache: Client, name: str, pids: Sequence[int] = ()) -> Contender:
    return Contender(name, pids, cache.get, cache.put, _in_order(cache.get_many), cache.put_many)


def pymemcache(servers: Servers, *, threads: bool = False) -> Contender:
    # By default it does not wait for a write's answer.
    cache = HashClient(servers.addresses, no_delay=True, default_noreply=False, use_pooling=threads)
    return Contender(
        PYMEMCACHE, servers.pids, cache.get, cache.set, _in_order(cache.get_many), cache.set_many
    )


def pylibmc(servers: Servers) -> Contender | None:
    """None where it is not installed, since it may need a compiler."""
    try:
        module = importlib.import_module("pylibmc")
    except ImportError:
        return None
    addresses = [f"{host}:{port}" for host, port in servers.addresses]
    cache = module.Client(addresses, behaviors={"tcp_nodelay": True, "ketama": True})
    return Contender(
        PYLIBMC, servers.pids, cache.get, cache.set, _in_order(cache.get_multi), cache.set_multi
    )


def redis_py(servers: Servers) -> Contender:
    if not HIREDIS_AVAILABLE:
        raise CacheError("redis-py would be unfairly slow without hiredis: install it")
    cache: Any
    if len(servers.addresses) == 1:
        cache = redis.Redis(*servers.addresses[0])
        get_many = cache.mget
    else:
        cache = redis.RedisCluster(*servers.addresses[0])
        get_many = cache.mget_nonatomic

    def put_many(values: Mapping[str, bytes], ttl: int) -> None:
        # MSET takes no TTL.
        pipeline = cache.pipeline(transaction=False)
        for name, value in values.items():
            pipeline.set(name, value, ttl)
        pipeline.execute()

    return Contender(REDIS, servers.pids, cache.get, cache.set, get_many, put_many)
