"""What may follow the name of each command that reads or writes keys, and how often it is drawn."""

from tests.redis_protocol.random_collection_commands import collection_arguments

TYPES = ["string", "hash", "set", "zset", "list"]

_SET_FLAGS = ["NX", "XX", "GET", "KEEPTTL", "KEEPTTL"]
_FOR_STRINGS = {"SET": 10, "GET": 3, "GETEX": 2, "INCRBYFLOAT": 3, "PTTL": 2, "BITCOUNT": 2}
_FOR_COLLECTIONS = {"HSET": 4, "HINCRBYFLOAT": 3, "SADD": 5, "ZADD": 10, "ZRANGE": 4, "LPOS": 2}
_COMMON = _FOR_STRINGS | _FOR_COLLECTIONS
# Of the draws: the main type's commands, those for any type, and all the others.
_SHARES = (0.7, 0.2, 0.1)


def key_arguments(words, key):
    """By name, a function that draws them. Every key comes from `key()`."""
    return {name: draw for group in _by_type(words, key).values() for name, draw in group.items()}


def key_weights(words):
    """By name. They favour the main type, and come to 90."""
    groups = _by_type(words, words.key)
    own, for_any = groups[words.main_type], groups["any"]
    others = [name for name in key_arguments(words, words.key) if name not in own | for_any]
    weights = {}
    for names, share in zip([own, for_any, others], _SHARES, strict=True):
        total = sum(_COMMON.get(name, 1) for name in names)
        weights |= {name: 90 * share * _COMMON.get(name, 1) / total for name in names}
    return weights


def _by_type(words, key):
    return {
        "any": _any_type_arguments(words, key),
        "string": _string_arguments(words, key),
        **collection_arguments(words, key),
    }


def _string_arguments(words, key):
    value, integer, index, pick = words.value, words.integer, words.index, words.pick

    def keys():
        return words.some(key, 1, 5)

    def bitcount():
        span = [index(), index()]
        return [key(), *pick([], span, [*span, words.option("BYTE", "BIT", "BIT")])]

    return {
        "GET": lambda: [key()],
        "SET": lambda: [key(), value(), *words.write_options(*_SET_FLAGS)],
        "SETEX": lambda: [key(), words.time("EX"), value()],
        "PSETEX": lambda: [key(), words.time("PX"), value()],
        "SETNX": lambda: [key(), value()],
        "GETSET": lambda: [key(), value()],
        "GETDEL": lambda: [key()],
        "GETEX": lambda: [key(), *words.write_options("PERSIST")],
        "STRLEN": lambda: [key()],
        "APPEND": lambda: [key(), value()],
        "GETRANGE": lambda: [key(), index(), index()],
        "SUBSTR": lambda: [key(), index(), index()],
        "SETRANGE": lambda: [key(), words.offset(), value() if words.chance(0.9) else ""],
        "GETBIT": lambda: [key(), words.offset()],
        "SETBIT": lambda: [key(), words.offset(), pick(0, 1) if words.chance(0.9) else integer()],
        "BITCOUNT": bitcount,
        "INCR": lambda: [key()],
        "INCRBY": lambda: [key(), integer()],
        "DECR": lambda: [key()],
        "DECRBY": lambda: [key(), integer()],
        "INCRBYFLOAT": lambda: [key(), pick(words.float, words.float, integer)()],
        "MGET": keys,
        "MSET": lambda: [word for each in keys() for word in (each, value())],
    }


def _any_type_arguments(words, key):
    def keys():
        return words.some(key, 1, 5)

    def expire(unit):
        most = words.pick(0, 1, 1, 3)
        flags = words.some(lambda: words.option("NX", "XX", "GT", "LT"), 0, most)
        return [key(), words.time(unit), *flags]

    return {
        "DEL": keys,
        "UNLINK": keys,
        "EXISTS": keys,
        "TOUCH": keys,
        "EXPIRE": lambda: expire("EX"),
        "PEXPIRE": lambda: expire("PX"),
        "EXPIREAT": lambda: expire("EXAT"),
        "PEXPIREAT": lambda: expire("PXAT"),
        "PERSIST": lambda: [key()],
        "TTL": lambda: [key()],
        "PTTL": lambda: [key()],
        "EXPIRETIME": lambda: [key()],
        "PEXPIRETIME": lambda: [key()],
        "TYPE": lambda: [key()],
    }
