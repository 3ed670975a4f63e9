"""Why a node lacks a command."""

from rjcache_node.redis.commands.arguments import word
from rjcache_node.redis.replies import Refusal, quoted
from rjcache_node.redis.session import Arguments

_LACKING = {
    "makes nothing atomic across keys": "WATCH MSETNX RENAME RENAMENX COPY MOVE SWAPDB",
    "runs no scripts": "EVAL EVALSHA EVAL_RO EVALSHA_RO SCRIPT FUNCTION FCALL FCALL_RO",
    "has no pub/sub": "PUBLISH SUBSCRIBE PSUBSCRIBE UNSUBSCRIBE PUNSUBSCRIBE PUBSUB SSUBSCRIBE",
    "has no hashes": "HSET HSETNX HMSET HGET HMGET HGETALL HDEL HEXISTS HINCRBY HKEYS HLEN HSCAN",
    "has no lists": "LPUSH RPUSH LPOP RPOP BLPOP BRPOP LRANGE LLEN LREM LTRIM LINDEX LMOVE",
    "has no sets": "SADD SREM SMEMBERS SISMEMBER SCARD SPOP SSCAN SINTER SUNION SDIFF",
    "has no sorted sets": "ZADD ZREM ZRANGE ZRANGEBYSCORE ZREMRANGEBYSCORE ZCARD ZSCORE ZINCRBY",
    "has no streams": "XADD XREAD XREADGROUP XRANGE XACK XGROUP XLEN",
    "is one standalone server to its clients": "CLUSTER SENTINEL READONLY REPLICAOF WAIT",
}
_REASONS = {name.encode(): why for why, names in _LACKING.items() for name in names.split()}
_SHOWN = 128


def unknown(command: Arguments) -> Refusal:
    """Clients know the first words, and carry on without a command that they can spare."""
    start = f"unknown command '{quoted(command[0])}'"
    if reason := _REASONS.get(word(command[0])):
        return Refusal(f"{start}: rjcache {reason}")
    shown = ""
    for argument in command[1:]:
        if (left := _SHOWN - len(shown.encode(errors="surrogateescape"))) <= 0:
            break
        shown += f"'{quoted(argument, left)}' "
    return Refusal(f"{start}, with args beginning with: {shown}")
