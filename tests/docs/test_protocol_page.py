"""docs/reference/protocol.md must agree with the code."""

import re

from google.protobuf import text_format

from rjcache._core.cluster.placement import jump, murmur3, walk
from rjcache._core.cluster.ring import DEFAULT_CELLS
from rjcache._core.keys import prefix_for, qualify
from rjcache._net.framing import frame
from rjcache.v1 import node_pb2 as pb
from tests.support import ROOT

PAGE = (ROOT / "docs/reference/protocol.md").read_text(encoding="utf-8")


def table(first_heading):
    lines = PAGE[PAGE.index(f"| {first_heading} |") :].partition("\n\n")[0].splitlines()[2:]
    assert lines
    return [[cell.strip(" `") for cell in line.split("|")[1:-1]] for line in lines]


def numbers(text):
    return list(map(int, text.split()))


def test_the_placement_vectors():
    owners = numbers(re.search(r"whose `owners` is `([\d ]+)`", PAGE)[1])
    for namespace, key, wire, digest, jumps, members in table("Namespace"):
        qualified = qualify(prefix_for(namespace.encode()), key)
        assert qualified.hex() == wire
        assert murmur3(qualified, 0) == int(digest)
        assert [jump(qualified, attempt, DEFAULT_CELLS) for attempt in range(4)] == numbers(jumps)
        assert list(walk(qualified, owners, 4)) == numbers(members)


def test_the_frame_vectors():
    for kind, fields, framed in table("Type"):
        message = text_format.Parse(fields, getattr(pb, kind)())
        assert frame(message.SerializeToString()).hex() == framed


def test_every_status_and_outcome_is_covered_and_no_name_is_made_up():
    named = set(re.findall(r"\b(?:OP|STATUS|OUTCOME)_[A-Z_]+", PAGE))
    answers = {*pb.Status.keys(), *pb.Outcome.keys()}
    assert answers <= named <= {*answers, *pb.Op.keys()}
