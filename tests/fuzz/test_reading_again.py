"""A read that is dropped for lack of room, and made again, keeps its place among the commands."""

import random

import pytest

from tests.fuzz import redis_pipeline
from tests.support.resp import encode

KEYS = ["a", "b", "c", "d"]
READS = {
    "MGET": [["MGET", *KEYS * 8]],
    "MGET after another command": [*(["STRLEN", key] for key in KEYS), ["MGET", *KEYS * 8]],
    "two MGETs": [["MGET", *KEYS * 8], ["MGET", *KEYS]],
    "GET": [["GET", key] for key in KEYS * 8],
}


@pytest.mark.parametrize("reads", READS)
@pytest.mark.parametrize("in_transaction", [False, True])
def test_it_does_not_see_the_writes_that_follow_it(reads, in_transaction):
    commands = []
    for letter in "xyz":
        writes = [["SET", key, letter * 4000] for key in KEYS]
        commands += [["MULTI"], *writes, ["EXEC"]] if in_transaction else writes
        commands += READS[reads]
    stream = b"".join(encode(*command) for command in commands)
    for seed in range(12):
        assert redis_pipeline.compare(stream, random.Random(seed)) == len(commands)
