"""What a router keeps of what it hears about hot keys."""

from collections import Counter

from rjcache._core.routing.hints import MOST_HINTS, Hints
from rjcache.v1 import node_pb2 as pb
from tests.support.rings import member, ring_of

RING = ring_of("abc")
B, C = (RING.by_incarnation[member(name).incarnation] for name in "bc")


def loan(key, *borrowers):
    return pb.Loan(key=key, borrowers=[each.incarnation for each in borrowers])


def hinted(*borrowers, first_turn=0):
    hints = Hints(first_turn)
    hints.learn([loan(b"k", *borrowers)], now=0)
    return hints


def turn(hints, key=b"k", now=0, suspects=()):
    return hints.borrower_for(key, RING, now, suspects.__contains__)


def test_the_home_and_borrowers_take_turns_though_the_hint_is_repeated():
    hints, served = hinted(B, C), Counter()
    for _ in range(30):
        served[turn(hints)] += 1
        hints.learn([loan(b"k", B, C)], now=0)
    assert served == {None: 10, B: 10, C: 10}
    assert turn(hints, b"other") is None


def test_clients_start_at_different_turns():
    assert {turn(hinted(B, C, first_turn=first)) for first in range(3)} == {None, B, C}


def test_the_home_takes_the_turns_of_suspects_and_strangers():
    hints = hinted(B, C, member("z"))
    assert Counter(turn(hints, suspects=[B]) for _ in range(4)) == {None: 3, C: 1}


def test_a_hint_ends_after_ten_seconds_or_when_a_node_says_so():
    lapsed, ended = hinted(B, first_turn=1), hinted(B)
    assert [turn(lapsed, now=now) for now in (9.9, 9.9, 10.1)] == [B, None, None]
    ended.learn([loan(b"k")], now=0)
    assert lapsed.by_key == ended.by_key == {}


def test_hints_are_bounded_and_the_latest_heard_stay():
    hints = hinted(B)
    for number in range(3 * MOST_HINTS):
        hints.learn([loan(b"%d" % number, B)], now=0)
        assert len(hints.by_key) <= MOST_HINTS
        assert b"k" in hints.by_key
        if number % 100 == 0:
            hints.learn([loan(b"k", B)], now=0)
