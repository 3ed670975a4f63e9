"""What may follow the name of each command on a hash, a set, a sorted set or a list."""

from tests.redis_protocol.random_ranges import RandomRanges
from tests.redis_protocol.random_words import LEAST, MOST, encoded


def collection_arguments(words, key):
    """By type and then by name, a function that draws them. Every key comes from `key()`."""
    return {
        "hash": _hash_arguments(words, key),
        "set": _set_arguments(words, key) | _sort_arguments(words, key),
        "zset": _sorted_set_arguments(words, key) | _sort_arguments(words, key),
        "list": _list_arguments(words, key) | _sort_arguments(words, key),
    }


def adding(words, key, members):
    """A good command that adds them to a collection of the main type."""
    if words.main_type in ("set", "list"):
        name = "SADD" if words.main_type == "set" else words.pick("LPUSH", "RPUSH")
        return list(map(encoded, [name, key, *members]))
    score = RandomRanges(words).valid_score
    if words.main_type == "hash":
        name, pairs = "HSET", [(each, words.rank()) for each in members]
    else:
        name, pairs = "ZADD", [(score(), each) for each in members]
    return list(map(encoded, [name, key, *(word for pair in pairs for word in pair)]))


def filling(words, key):
    """A good command that gives the key a value of the main type, unless it has another."""
    if words.main_type == "string":
        return [b"SETNX", key, encoded(words.value())]
    return adding(words, key, words.some(words.member, 1, 2 * len(words.members)))


def _hash_arguments(words, key):
    field, pick = words.member, words.pick

    def value():
        # Short, so that a hash of few fields is small.
        drawn = words.value()
        return drawn[:300] if isinstance(drawn, str) else drawn

    def pairs():
        return [word for each in words.some(field, 1, 4) for word in (each, value())]

    return {
        "HSET": lambda: [key(), *pairs()],
        "HMSET": lambda: [key(), *pairs()],
        "HSETNX": lambda: [key(), field(), value()],
        "HGET": lambda: [key(), field()],
        "HMGET": lambda: [key(), *words.some(field, 1, 5)],
        "HDEL": lambda: [key(), *words.some(field, 1, 5)],
        "HEXISTS": lambda: [key(), field()],
        "HSTRLEN": lambda: [key(), field()],
        "HLEN": lambda: [key()],
        "HKEYS": lambda: [key()],
        "HVALS": lambda: [key()],
        "HGETALL": lambda: [key()],
        "HINCRBY": lambda: [key(), field(), words.integer()],
        "HINCRBYFLOAT": lambda: [key(), field(), pick(words.float, words.float, words.integer)()],
        "HRANDFIELD": lambda: [key(), *_sample(words, "WITHVALUES")],
        "HSCAN": lambda: [key(), *_scan(words)],
    }


def _set_arguments(words, key):
    def members():
        return words.some(words.member, 1, 5)

    return {
        "SADD": lambda: [key(), *members()],
        "SREM": lambda: [key(), *members()],
        "SISMEMBER": lambda: [key(), words.member()],
        "SMISMEMBER": lambda: [key(), *members()],
        "SCARD": lambda: [key()],
        "SMEMBERS": lambda: [key()],
        "SPOP": lambda: [key(), *words.some(words.count, 0, 1)],
        "SRANDMEMBER": lambda: [key(), *_sample(words, "WITHVALUES")[: words.pick(1, 1, 1, 2)]],
        # Redis pages even a small set, unless it is asked for enough.
        "SSCAN": lambda: [key(), *_scan(words), "COUNT", words.pick(1000, 2**31)],
    }


def _sorted_set_arguments(words, key):
    member, option, pick, some = words.member, words.option, words.pick, words.some
    ranges = RandomRanges(words)

    def add():
        flags = some(lambda: option("NX", "XX", "GT", "LT", "CH", "INCR"), 0, pick(0, 1, 2, 3))
        members = some(member, 1, pick(1, 4))
        return [key(), *flags, *(word for each in members for word in (ranges.score(), each))]

    def options(*usual):
        def one():
            # Any other BYLEX could make a lexical range of ends that were not drawn as one.
            name = pick(*usual) if words.chance(0.9) else pick("WITHSCORES", "LIMIT", "REV")
            return [option(name), *(_limit(words) if name == "LIMIT" else [])]

        return words.groups(one, pick(1, 2, 3))

    def any_range():
        is_reversed = words.chance(0.4)
        ends, by, usual = pick(
            (ranges.ranks(), [], ["WITHSCORES"]),
            (ranges.scores(is_reversed), [option("BYSCORE")], ["WITHSCORES", "LIMIT"]),
            (ranges.names(is_reversed), [option("BYLEX")], ["LIMIT"]),
        )
        groups = [by, [option("REV")] * is_reversed, options(*usual)]
        if words.chance(0.05):
            groups.append(pick(by, ["BYSCORE"]))
        words.dice.shuffle(groups)
        return [key(), *ends, *(word for group in groups for word in group)]

    return {
        "ZADD": add,
        "ZINCRBY": lambda: [key(), ranges.score(), member()],
        "ZREM": lambda: [key(), *some(member, 1, 4)],
        "ZCARD": lambda: [key()],
        "ZSCORE": lambda: [key(), member()],
        "ZMSCORE": lambda: [key(), *some(member, 1, 5)],
        "ZRANK": lambda: [key(), member()],
        "ZREVRANK": lambda: [key(), member()],
        "ZCOUNT": lambda: [key(), *ranges.scores()],
        "ZLEXCOUNT": lambda: [key(), *ranges.names()],
        "ZRANGE": any_range,
        "ZREVRANGE": lambda: [key(), *ranges.ranks(), *options("WITHSCORES")],
        "ZRANGEBYSCORE": lambda: [key(), *ranges.scores(), *options("WITHSCORES", "LIMIT")],
        "ZREVRANGEBYSCORE": lambda: [key(), *ranges.scores(True), *options("WITHSCORES", "LIMIT")],
        "ZRANGEBYLEX": lambda: [key(), *ranges.names(), *options("LIMIT")],
        "ZREVRANGEBYLEX": lambda: [key(), *ranges.names(True), *options("LIMIT")],
        "ZREMRANGEBYRANK": lambda: [key(), *ranges.ranks()],
        "ZREMRANGEBYSCORE": lambda: [key(), *ranges.scores()],
        "ZREMRANGEBYLEX": lambda: [key(), *ranges.names()],
        "ZPOPMIN": lambda: [key(), *some(words.count, 0, 1)],
        "ZPOPMAX": lambda: [key(), *some(words.count, 0, 1)],
        "ZRANDMEMBER": lambda: [key(), *_sample(words, "WITHSCORES")],
        "ZSCAN": lambda: [key(), *_scan(words)],
    }


def _list_arguments(words, key):
    item, rank, ranks = words.member, words.rank, RandomRanges(words).ranks

    def push():
        return [key(), *words.some(item, 1, 5)]

    def position_option():
        return words.pick(
            [words.option("RANK"), words.pick(1, 2, -1, -2, rank())],
            [words.option("COUNT"), words.count()],
            [words.option("MAXLEN"), words.pick(words.count, rank)()],
        )

    return {
        "LPUSH": push,
        "RPUSH": push,
        "LPUSHX": push,
        "RPUSHX": push,
        "LPOP": lambda: [key(), *words.some(words.count, 0, 1)],
        "RPOP": lambda: [key(), *words.some(words.count, 0, 1)],
        "LLEN": lambda: [key()],
        "LINDEX": lambda: [key(), rank()],
        "LSET": lambda: [key(), rank(), item()],
        "LRANGE": lambda: [key(), *ranks()],
        "LTRIM": lambda: [key(), *ranks()],
        "LINSERT": lambda: [key(), words.option("BEFORE", "AFTER"), item(), item()],
        "LREM": lambda: [key(), words.pick(0, 1, -1, 2, -2, rank()), item()],
        "LPOS": lambda: [key(), item(), *words.groups(position_option, 3)],
    }


def _sort_arguments(words, key):
    def option():
        return words.pick(
            [words.option("ALPHA")],
            [words.option("ALPHA")],
            [words.option("GET"), "#"],
            [words.option("ASC", "DESC", "DESC")],
            [words.option("LIMIT"), *_limit(words)],
        )

    return dict.fromkeys(["SORT", "SORT_RO"], lambda: [key(), *words.groups(option, 4)])


def _limit(words):
    return [words.pick(0, words.count(), words.rank()), words.pick(-1, words.count(), words.rank())]


def _sample(words, with_values):
    """No count is far below zero and allowed, since Redis would try to give that many."""
    edge = words.pick(MOST, MOST // 2, MOST // 2 + 1, LEAST, 2**31, "", "x", "1.0", "-0", 2**63)
    reach = words.pick(3, 2 * len(words.members))
    count = words.dice.randint(-reach, reach) if words.chance(0.85) else edge
    return words.pick([], [count], [count], [count, words.option(with_values)])


def _scan(words):
    def option():
        return words.pick(
            [words.option("MATCH"), words.pattern(words.member())],
            [words.option("MATCH"), words.pattern(words.member())],
            [words.option("COUNT"), words.pick(1, 2, words.count())],
            [words.option("COUNT", "COUNT", "TYPE", "NOVALUES"), 5],
        )

    return [words.first_cursor(), *words.groups(option, 2)]
