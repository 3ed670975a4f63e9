"""The protocol's version and sizes, which both ends must agree on."""

from collections.abc import Iterator, Sequence

PROTOCOL = 1

# Sizes are in bytes.
MAX_KEY = 4096
MAX_NAMESPACE = 250
DEFAULT_MAX_VALUE = 16 * 2**20
# The most that a node's --max-value may be.
LARGEST_VALUE = 256 * 2**20

# A node refuses a request with more keys than this.
MAX_BATCH_KEYS = 4096
# Routers send far fewer, so that one message never holds a node for long.
BATCH_KEYS = 512
# A message takes no further key once its keys and values pass this.
BATCH_BYTES = 2**20
# One Redis connection's commands, and so one run, may be this many times the largest frame.
FRAMES_A_RUN = 4

# Seconds that a fill lease lasts: how long others wait for a caller that falls silent mid-fill.
FILL_LEASE = 2.0

# After this many seconds without a call, a client's ring and connections may be out of date.
LONG_IDLE = 2.0

# The most seconds for which OP_SURVEY may ask a node to watch its requests.
LONGEST_SURVEY = 10.0

# Marks a miss in `Reply.encodings`.
ABSENT = 255

INT64 = range(-(2**63), 2**63)


def max_frame(max_value: int) -> int:
    """The largest message that a node with this value limit has to take."""
    return max_value + 2 * BATCH_BYTES


def largest_run(max_value: int) -> int:
    """The largest message that such a node has to take from another node."""
    return FRAMES_A_RUN * max_frame(max_value)


def split_batch(sizes: Sequence[int]) -> Iterator[slice]:
    """The runs of items, given each one's size, that each fit one message."""
    if len(sizes) <= BATCH_KEYS and sum(sizes) <= BATCH_BYTES:
        if sizes:
            yield slice(None)
        return
    start = total = 0
    for index, size in enumerate(sizes):
        if index > start and (total + size > BATCH_BYTES or index - start == BATCH_KEYS):
            yield slice(start, index)
            start, total = index, 0
        total += size
    yield slice(start, None)
