import random

import pytest

from rjcache._net.framing import FrameReader, FrameTooLarge, frame, has_more_frames


def read_all(reader):
    return list(iter(reader.take, None))


@pytest.mark.parametrize("seed", range(50))
def test_messages_come_out_whole_however_the_stream_is_cut(seed):
    rng = random.Random(seed)
    messages = [rng.randbytes(rng.choice([0, 1, 4, 100, 3000])) for _ in range(20)]
    stream, reader, taken = b"".join(map(frame, messages)), FrameReader(3000), []
    longest = rng.choice([1, 7, 500, 10_000])
    while stream:
        cut = rng.randint(1, longest)
        reader.feed(stream[:cut])
        stream = stream[cut:]
        if rng.random() < 0.7:
            taken += read_all(reader)
    assert taken + read_all(reader) == messages
    assert reader.buffered == 0


def test_a_truncated_frame_gives_nothing():
    reader = FrameReader(100)
    reader.feed(frame(b"message")[:-1])
    assert reader.take() is None


def test_an_oversized_frame_is_refused_from_its_length_alone():
    reader = FrameReader(100)
    reader.feed(frame(b"fits") + (101).to_bytes(4))
    assert reader.take() == b"fits"
    with pytest.raises(FrameTooLarge, match="101 bytes is over the limit of 100"):
        reader.take()


def test_frames_are_counted_by_their_lengths():
    three = frame(b"") + frame(bytes(300)) + frame(b"last")
    assert [has_more_frames(three, count) for count in (2, 3, 4)] == [True, False, False]
    assert not has_more_frames(three[:100], 2)
