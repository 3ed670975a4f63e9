"""What replies, errors and silence come to, for requests of several lines."""

import pytest

from rjcache._tools.chaos import redis_commands as redis
from rjcache._tools.chaos.call import UNKNOWN
from rjcache._tools.chaos.recording import History
from rjcache._tools.chaos.redis_ledger import RedisLedger
from rjcache._tools.chaos.redis_wire import ErrorReply, replies_in
from rjcache._tools.chaos.verdict import judge

OK = b"OK"
UNREAD = ErrorReply("ERR timed out; the key could not be read")
UNAPPLIED = ErrorReply("ERR timed out; the write was not applied")
IN_DOUBT = ErrorReply("ERR timed out; the write may or may not have been applied")
STOPPED = ErrorReply("ERR the script took too long; nothing was changed")
ABORTED = ErrorReply("EXECABORT Transaction discarded because of previous errors.")

SWAP = redis.swap("k", "passing", "new")
TWO_KEYS = redis.swap_and_count("k", "passing", "new", "n")
SCRIPT = redis.swap_by_script("k", "passing", "new")
WATCHED = redis.set_if_unchanged("k", "new")
SWAPPED = ["get old, put passing, get passing, put new"]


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
}  # fmt: skip


def described(call):
    if call.result is UNKNOWN:
        return f"maybe {call.kind} {call.value}"
    return ", ".join(f"{part.kind} {part.result or part.value}" for part in call.parts)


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


def test_only_whole_replies_are_taken_from_bytes():
    whole, cut = b"+OK\r\n*-1\r\n*3\r\n$-1\r\n:2\r\n-ERR no\r\n", b"*1\r\n$4\r\na\r\nb\r\n"
    replies = [OK, None, [None, 2, ErrorReply("ERR no")]]
    assert replies_in(whole + cut) == [*replies, [b"a\r\nb"]]
    for size in range(len(cut)):
        assert replies_in(whole + cut[:size]) == replies
