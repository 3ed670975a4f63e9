"""Nothing comes between a transaction's commands on one key."""

import itertools

import pytest

from tests.support.resp import encode

pytestmark = pytest.mark.cluster


def test_only_one_of_two_callers_takes_a_token(callers, keys):
    for key, rivals in itertools.product(keys, itertools.permutations(callers, 2)):
        take = encode("MULTI") + encode("GET", key) + encode("DEL", key) + encode("EXEC")
        for _ in range(20):
            assert rivals[0].ask("SET", key, "token") == "OK"
            for rival in rivals:
                rival.send(take)
            taken = [[rival.receive() for _ in range(4)][-1] for rival in rivals]
            assert taken in ([[b"token", 1], [None, 0]], [[None, 0], [b"token", 1]])


def test_a_counter_does_not_expire_between_its_set_and_its_incr(callers, keys):
    """If it did, INCR would make one with no TTL, which would limit its user for ever."""
    for key, caller in zip(keys, [*callers[1:], callers[0]], strict=True):
        count = [("MULTI",), ("SET", key, 0, "PX", 20, "NX"), ("INCR", key), ("EXEC",)]
        windows = 0
        while windows < 8:
            # Many in one write, so that the node is likely to be amid one when the time is up.
            *replies, ttl = caller.ask_all([*count * 10, ("PTTL", key)])
            assert ttl != -1
            for created, number in replies[3::4]:
                assert (created == "OK") == (number == 1)
                windows += number == 1
