"""What may follow the name of each command that reads or writes keys."""

_SET_FLAGS = ["NX", "XX", "GET", "KEEPTTL", "KEEPTTL"]


def key_arguments(words, key):
    """By name, a function that draws them. Every key comes from `key()`."""
    value, integer, index, pick = words.value, words.integer, words.index, words.pick

    def keys():
        return words.some(key, 1, 5)

    def expire(unit):
        flags = words.some(lambda: words.option("NX", "XX", "GT", "LT"), 0, pick(0, 1, 1, 3))
        return [key(), words.time(unit), *flags]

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
