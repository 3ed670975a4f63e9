"""The rows of the table of commands that are for collections."""

from collections.abc import Callable
from functools import partial

from rjcache.v1.node_pb2 import COLLECTION_HASH as HASH
from rjcache.v1.node_pb2 import COLLECTION_LIST as LIST
from rjcache.v1.node_pb2 import COLLECTION_SET as SET
from rjcache.v1.node_pb2 import COLLECTION_SORTED_SET as SORTED_SET
from rjcache_node.core.commands import hashes, lists, sets, sorted_sets
from rjcache_node.core.commands.arguments import Words
from rjcache_node.core.commands.command import Command, Scope
from rjcache_node.core.commands.key_state import KeyState
from rjcache_node.core.commands.ranges import by_lex, by_rank, by_score, zcount, zrange, zremrange
from rjcache_node.core.commands.sampling import random_members, spop
from rjcache_node.core.commands.scanning import scan
from rjcache_node.core.commands.sorting import sort


def _row(
    name: str, arity: int, function: Callable[[KeyState, Words], bytes], **flags: bool
) -> Command:
    return Command(name, arity, Scope.KEY, function, needs_runs=True, **flags)


# Those whose replies are short, and those whose replies have members in them.
_ask, _write = _row, partial(_row, writes=True)
_read, _take = partial(_ask, returns_value=True), partial(_write, returns_value=True)

GROUPS = {
    "Hashes": [
        _write("HSET", -4, hashes.hset),
        _write("HMSET", -4, hashes.hmset),
        _write("HSETNX", 4, hashes.hsetnx),
        _write("HDEL", -3, partial(sets.remove, HASH)),
        _write("HINCRBY", 4, hashes.hincrby),
        _take("HINCRBYFLOAT", 4, hashes.hincrbyfloat, is_slow=True),
        _read("HGET", 3, hashes.hget),
        _read("HMGET", -3, hashes.hmget),
        _read("HGETALL", 2, hashes.hgetall),
        _read("HKEYS", 2, hashes.hkeys),
        _read("HVALS", 2, hashes.hvals),
        _ask("HEXISTS", 3, partial(sets.contains, HASH)),
        _ask("HLEN", 2, partial(sets.count, HASH)),
        _ask("HSTRLEN", 3, hashes.hstrlen),
        _read("HRANDFIELD", -2, partial(random_members, HASH), is_slow=True),
        _read("HSCAN", -3, partial(scan, HASH), is_slow=True),
    ],
    "Sets": [
        _write("SADD", -3, sets.sadd),
        _write("SREM", -3, partial(sets.remove, SET)),
        _take("SPOP", -2, spop),
        _read("SMEMBERS", 2, sets.smembers),
        _ask("SISMEMBER", 3, partial(sets.contains, SET)),
        _read("SMISMEMBER", -3, sets.smismember),
        _ask("SCARD", 2, partial(sets.count, SET)),
        _read("SRANDMEMBER", -2, partial(random_members, SET), is_slow=True),
        _read("SSCAN", -3, partial(scan, SET), is_slow=True),
    ],
    "Sorted sets": [
        _write("ZADD", -4, sorted_sets.zadd),
        _write("ZINCRBY", 4, sorted_sets.zincrby),
        _write("ZREM", -3, partial(sets.remove, SORTED_SET)),
        _take("ZPOPMIN", -2, partial(sorted_sets.zpop, False)),
        _take("ZPOPMAX", -2, partial(sorted_sets.zpop, True)),
        _write("ZREMRANGEBYRANK", 4, partial(zremrange, by_rank), is_slow=True),
        _write("ZREMRANGEBYSCORE", 4, partial(zremrange, by_score), is_slow=True),
        _write("ZREMRANGEBYLEX", 4, partial(zremrange, by_lex), is_slow=True),
        _ask("ZSCORE", 3, sorted_sets.zscore),
        _read("ZMSCORE", -3, sorted_sets.zmscore),
        _ask("ZRANK", 3, partial(sorted_sets.zrank, False)),
        _ask("ZREVRANK", 3, partial(sorted_sets.zrank, True)),
        _ask("ZCARD", 2, partial(sets.count, SORTED_SET)),
        _ask("ZCOUNT", 4, partial(zcount, by_score)),
        _ask("ZLEXCOUNT", 4, partial(zcount, by_lex)),
        _read("ZRANGE", -4, partial(zrange, None, None)),
        _read("ZREVRANGE", -4, partial(zrange, by_rank, True)),
        _read("ZRANGEBYSCORE", -4, partial(zrange, by_score, False)),
        _read("ZREVRANGEBYSCORE", -4, partial(zrange, by_score, True)),
        _read("ZRANGEBYLEX", -4, partial(zrange, by_lex, False)),
        _read("ZREVRANGEBYLEX", -4, partial(zrange, by_lex, True)),
        _read("ZRANDMEMBER", -2, partial(random_members, SORTED_SET), is_slow=True),
        _read("ZSCAN", -3, partial(scan, SORTED_SET), is_slow=True),
    ],
    "Lists": [
        _write("LPUSH", -3, partial(lists.push, True, False)),
        _write("RPUSH", -3, partial(lists.push, False, False)),
        _write("LPUSHX", -3, partial(lists.push, True, True)),
        _write("RPUSHX", -3, partial(lists.push, False, True)),
        _take("LPOP", -2, partial(lists.pop, True)),
        _take("RPOP", -2, partial(lists.pop, False)),
        _write("LSET", 4, lists.lset),
        _write("LINSERT", 5, lists.linsert, is_slow=True),
        _write("LREM", 4, lists.lrem, is_slow=True),
        _write("LTRIM", 4, lists.ltrim),
        _read("LINDEX", 3, lists.lindex),
        _read("LRANGE", 4, lists.lrange),
        _read("LPOS", -3, lists.lpos, is_slow=True),
        _ask("LLEN", 2, partial(sets.count, LIST)),
    ],
    "Sorting": [
        _take("SORT", -2, sort, is_slow=True),
        _read("SORT_RO", -2, sort, is_slow=True),
    ],
}
