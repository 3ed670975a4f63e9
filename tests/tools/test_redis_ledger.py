"""What replies, errors and silence come to, for requests of several lines."""

import pytest

from rjcache._tools.chaos import redis_collections as collections
from rjcache._tools.chaos import redis_commands as redis
from rjcache._tools.chaos.call import UNKNOWN
from rjcache._tools.chaos.recording import History
from rjcache._tools.chaos.redis_ledger import RedisLedger
from rjcache._tools.chaos.redis_members import Group, collection_in
from rjcache._tools.chaos.redis_wire import ErrorReply, replies_in
from rjcache._tools.chaos.verdict import judge

OK = b"OK"
UNREAD = ErrorReply("ERR timed out; the key could not be read")
UNAPPLIED = ErrorReply("ERR timed out; the write was not applied")
IN_DOUBT = ErrorReply("ERR timed out; the write may or may not have been applied")
STOPPED = ErrorReply("ERR the script took too long; nothing was changed")
ABORTED = ErrorReply("EXECABORT Transaction discarded because of previous errors.")
TOO_LARGE = ErrorReply("ERR the collection would be over its limit, and was not changed: keep less")
WRONG_TYPE = ErrorReply("WRONGTYPE Operation against a key holding the wrong kind of value")

SWAP = redis.swap("k", "passing", "new")
TWO_KEYS = redis.swap_and_count("k", "passing", "new", "n")
SCRIPT = redis.swap_by_script("k", "passing", "new")
WATCHED = redis.set_if_unchanged("k", "new")
SWAPPED = ["get old, put passing, get passing, put new"]
PASSING, GROUP = Group("set", 1, 2), Group("set", 2, 2)
CHURN = collections.churn("k", PASSING, GROUP)
NO_SET = "type hash list string zset"


def queued(count):
    return [OK, *[b"QUEUED"] * count]


# A request, its replies, the calls that they come to, and whether each error leaves a doubt.
CASES = {
    "a transaction": (SWAP, [*queued(4), [b"old", OK, b"passing", OK]], SWAPPED, []),
    "one that is not applied": (SWAP, [*queued(4), [UNREAD, UNAPPLIED] * 2], [], [False]),
    "one in doubt": (SWAP, [*queued(4), [UNREAD, IN_DOUBT] * 2], ["maybe put new"], [True]),
    "one that is aborted": (SWAP, [*queued(4), ABORTED], [], [False]),
    "one cut short": (SWAP, queued(2), ["maybe put new"], [True]),
    "one of whose keys fails": (
        TWO_KEYS, [*queued(5), [UNAPPLIED, 1, UNREAD, 2, UNAPPLIED]], ["incr 1, incr 2"], [False],
    ),
    "a script": (SCRIPT, [[b"old", b"passing"]], SWAPPED, []),
    "one that is stopped": (SCRIPT, [STOPPED], [], [False]),
    "one with no reply": (SCRIPT, [], ["maybe put new"], [True]),
    "one that cannot finish": (redis.write_and_loop("k", "new"), [], [], [False]),
    "a watch": (WATCHED, [OK, b"old", *queued(1), [OK]], ["get old", "get old, put new"], []),
    "one that loses": (WATCHED, [OK, b"old", *queued(1), None], ["get old"], []),
    "one that fails": (WATCHED, [UNREAD, b"old", *queued(1), ABORTED], ["get old"], [False]),
    "one whose read fails": (WATCHED, [OK, UNREAD, *queued(1), [OK]], ["put new"], [False]),
    "one whose EXEC is lost": (WATCHED, [OK, b"old"], ["get old", "maybe put new"], [True]),
    "a collection's transaction": (
        CHURN, [*queued(5), [[], 2, 2, 2, [b"2x2:1", b"2x2:0"]]],
        ["get None, insert True, remove True, insert True, get set(2x2)"], [],
    ),
    "one on another type": (CHURN, [*queued(5), [WRONG_TYPE] * 5], [", ".join([NO_SET] * 5)], []),
    "one that is lost": (CHURN, [], ["maybe insert set(2x2)"], [True]),
    "a script on another type": (
        collections.churn_by_script("k", PASSING, GROUP), [WRONG_TYPE], [NO_SET], [],
    ),
    "one that must be undone": (collections.change_and_stray("k", PASSING, GROUP), [], [], [False]),
    "a GET of a collection": (redis.get("k"), [WRONG_TYPE], ["type hash list set zset"], []),
    "an MGET that may be of one": (collections.mget(["k", "l"]), [[None, b"a"]], ["get a"], []),
    "an insert past the limit": (collections.insert("k", GROUP), [TOO_LARGE], [], [False]),
    "a read that fails": (collections.read("k", "set"), [UNREAD], [], [False]),
    "a remove that finds a part": (collections.remove("k", GROUP), [1], ["remove 1 members"], []),
}  # fmt: skip


def described(call):
    if call.result is UNKNOWN:
        return f"maybe {call.kind} {call.value}"
    return ", ".join(f"{part.kind} {shown(part.result or part.value)}" for part in call.parts)


def shown(value):
    return " ".join(sorted(value)) if isinstance(value, frozenset) else value


def noted(requests, replies, **options):
    history = History()
    RedisLedger(history, "redis").note(requests, replies, 0, 9, **options)
    return history


@pytest.mark.parametrize(("sent", "replies", "calls", "doubts"), CASES.values(), ids=CASES)
def test_what_a_request_comes_to(sent, replies, calls, doubts):
    history = noted([sent], replies)
    assert list(map(described, history.calls)) == calls
    assert [error.maybe_applied for error in history.errors] == doubts


def test_a_run_ends_with_its_last_reply_and_keeps_its_place_in_the_pipeline():
    requests = [redis.incr("n"), redis.incr_twice("n"), redis.incr_twice("n")]
    history = noted(requests, [1, *queued(2), [2, 3], OK], arrivals=[1, 2, 3, 4, 5, 6])
    single, answered, lost = history.calls
    assert [call.end for call in history.calls] == [1, 5, 9]
    assert answered.follows is single
    assert (lost.result, lost.amount) == (UNKNOWN, 2)
    verdict = judge(history)
    assert (verdict.writes, verdict.redis.increments, verdict.redis.runs) == (4, 3, 1)


def test_what_was_never_sent_is_not_in_doubt():
    history = History()
    RedisLedger(history, "redis").note_unsent([TWO_KEYS, WATCHED], "no connection")
    assert history.calls == []
    assert [error.maybe_applied for error in history.errors] == [False] * 4


DAMAGE = {
    "one is lost": lambda items: items[1:],
    "one is doubled": lambda items: [items[0], *items],
    "all are doubled": lambda items: items * 2,
    "one is altered": lambda items: [(*items[0][:-1], items[0][-1] + "0"), *items[1:]],
    "one is a stranger": lambda items: [*items, ("stranger",) * len(items[0])],
}


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
@pytest.mark.parametrize("type", ["hash", "set", "zset", "list"])
def test_members_come_to_their_group_only_if_all_are_as_inserted(type, damage):
    def read(items):
        return collection_in(type, [word.encode() for item in items for word in item])

    group = Group(type, 1, 3)
    assert read(group.items) == group.value
    assert "damaged" in str(read(damage(group.items)))


def test_only_whole_replies_are_taken_from_bytes():
    whole, cut = b"+OK\r\n*-1\r\n*3\r\n$-1\r\n:2\r\n-ERR no\r\n", b"*1\r\n$4\r\na\r\nb\r\n"
    replies = [OK, None, [None, 2, ErrorReply("ERR no")]]
    assert replies_in(whole + cut) == [*replies, [b"a\r\nb"]]
    for size in range(len(cut)):
        assert replies_in(whole + cut[:size]) == replies
