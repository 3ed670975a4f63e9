import itertools
import random

import pytest

from rjcache._core.limits import MAX_KEY
from rjcache_node.core.commands.globs import compile_glob


def naively_matches(pattern, key):
    if not pattern:
        return not key
    if pattern[0] == "*":
        return any(naively_matches(pattern[1:], key[at:]) for at in range(len(key) + 1))
    if not key:
        return False
    if pattern[0] == "[":
        is_match, rest = in_class(pattern[1:], key[0])
    elif pattern[0] == "\\" and pattern[1:]:
        is_match, rest = pattern[1] == key[0], pattern[2:]
    else:
        is_match, rest = pattern[0] in ("?", key[0]), pattern[1:]
    return is_match and naively_matches(rest, key[1:])


def in_class(pattern, letter):
    """And the pattern after the class, which need not be closed."""
    is_negated, pattern, is_member = pattern[:1] == "^", pattern.removeprefix("^"), False
    while pattern and pattern[0] != "]":
        if pattern[0] == "\\" and pattern[1:]:
            ends, pattern = pattern[1], pattern[2:]
        elif pattern[1:2] == "-" and pattern[2:]:
            ends, pattern = pattern[0] + pattern[2], pattern[3:]
        else:
            ends, pattern = pattern[0], pattern[1:]
        is_member |= min(ends) <= letter <= max(ends)
    return is_member != is_negated, pattern[1:]


@pytest.mark.parametrize("letters", ["ab*?", "ac*?[]^-\\", "a[[]-\\", "*.\n\0($|"])
def test_a_glob_matches_what_the_naive_matcher_does(letters):
    rng, hits = random.Random(letters), 0
    for _ in range(400):
        pattern = "".join(rng.choices(letters, k=rng.randrange(8)))
        glob = compile_glob(pattern.encode())
        for size, _ in itertools.product(range(6), range(8)):
            key = "".join(rng.choices(pattern + "ab", k=size))
            is_match = naively_matches(pattern, key)
            assert bool(glob.matches(key.encode())) == is_match, (pattern, key)
            assert not is_match or key.encode().startswith(glob.prefix)
            hits += is_match
    assert hits > 300


@pytest.mark.timeout(20)
@pytest.mark.parametrize("unit", [b"*a", b"*?", b"*[a-z]", b"a", b"[", b"[a-", b"\\\\"])
def test_a_hostile_pattern_ends_promptly(unit):
    pattern = b"*" + unit * ((MAX_KEY - 4) // len(unit) // 2) + b"]]*b"
    assert not compile_glob(pattern).matches(b"a" * MAX_KEY)
