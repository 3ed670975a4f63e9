import bz2
import gzip
import itertools
import lzma
import os
import threading
import tracemalloc

import pytest

from rjcache._traces import Format, Layout, Request, Trace, TraceError
from tests.support import real_trace

TABLE = "time,key,size\n1,café,10\n2,b,2000\n3,café,\n"
REQUESTS = [Request("café".encode(), 10), Request(b"b", 2000), Request("café".encode())]
COMPRESSORS = [gzip.compress, bz2.compress, lzma.compress]


@pytest.fixture
def read(tmp_path):
    def read(content, name="trace", **layout):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        with Trace(path, Layout(**layout), read.notes.append) as trace:
            return list(trace)

    read.notes = []
    return read


def keys(requests):
    return [request.key for request in requests]


def test_each_line_is_a_key(read):
    assert keys(read("a\n\n b c \r\nd,e\rkey\nf")) == [b"a", b"b c", b"d,e", b"key", b"f"]


@pytest.mark.parametrize("compress", [bytes, *COMPRESSORS])
def test_compression_is_told_by_content(read, compress):
    assert read(compress(TABLE.encode()), name="misleading.gz") == REQUESTS


def test_a_key_may_start_like_bzip2(read):
    assert keys(read("BZh9\nb\n")) == [b"BZh9", b"b"]


@pytest.mark.parametrize("compress", COMPRESSORS)
def test_damaged_compression_is_an_error(read, compress):
    whole = compress("".join(f"{number}\n" for number in range(5000)).encode())
    with pytest.raises(TraceError, match="cut short"):
        read(whole[:-20])
    with pytest.raises(TraceError, match="trace: "):
        read(whole[:40] + bytes(40) + whole[80:])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode_encodings_are_told_by_content(read, encoding):
    assert read(TABLE.encode(encoding)) == REQUESTS


def test_keys_in_a_legacy_code_page_stay_distinct(read):
    assert keys(read("key\ncafé\ncafè\n".encode("cp1252"))) == [b"caf\xe9", b"caf\xe8"]


@pytest.mark.parametrize(
    "saved",
    [
        TABLE.replace("\n", "\r\n"),
        TABLE.replace(",", ";"),
        TABLE.replace(",", "\t"),
        TABLE.replace(",", "|"),
        TABLE.replace(",", " , "),
        TABLE.replace("\n", "\n\n,,\n"),
        TABLE.replace("\n", ",,\n"),
        TABLE.replace("key,size", '"Key", SIZE '),
        TABLE.replace("2000", '"2,000"'),
        TABLE.replace("2000", "2 000"),
        TABLE.replace("2000", "2000.0"),
        TABLE.replace("2000", "2.0E+03"),
        TABLE.replace("café,\n", "café,-"),
        "\n" * 50 + TABLE,
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(read, saved):
    assert read(saved) == REQUESTS
    assert read.notes == []


def test_lines_that_are_passed_over_are_reported(read):
    assert read("Requests, Monday\n\n" + TABLE + "\ufeff" + TABLE) == REQUESTS * 2
    title, repeat = read.notes
    assert "header is on line 3" in title
    assert "line 7 repeats the header" in repeat


def test_doubtful_lines_that_are_kept_are_reported(read):
    assert keys(read("key,size\na,1\nTotal,1\n")) == [b"a", b"Total"]
    assert keys(read("url\n/a\n", name="trace.csv")) == [b"url", b"/a"]
    totals, headless = read.notes
    assert "line 3 looks like a row of totals" in totals
    assert "no column is named 'key'" in headless


def test_quoted_keys_keep_their_delimiters_and_line_ends(read):
    assert keys(read('key,size\n"a,b",1\n"c\n""d""",2\n')) == [b"a,b", b'c\n"d"']


def test_sizes_are_optional(read):
    assert read("key\na\n") == read("time,key\n1,a\n") == [Request(b"a")]


def test_options_settle_the_layout(read):
    assert read("url,bytes\n/a,5\n", key_column="URL", size_column="bytes") == [Request(b"/a", 5)]
    assert read("key,size\na,large\n", size_column="") == [Request(b"a")]
    assert keys(read("key\na,b\n", format=Format.LINES)) == [b"key", b"a,b"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no requests"),
        ("key,size\n", "no requests"),
        ("url,bytes\n/a,5\n", "line 1 .*--key-column.*--format lines"),
        ("1,a,5\n2,b,6\n", "no column named 'key'"),
        ("key,Key\na,b\n", "line 1 has 2 columns named 'key'"),
        ("key,size\na,1\nb\n", "line 3 has 1 fields"),
        ("key,size\na,b,1\n", "line 2 has 3 fields"),
        ("key,size\n,1\n", "line 2 has no key"),
        ('key,size\na,1\n"b,2\nc,3\n', "line 3 is not valid CSV"),
        ("key,size\na,-1\n", "line 2 has the size '-1'.*--size-column"),
        ("key,size\na,1.234\n", "line 2 has the size '1.234'"),
        ("key;size\na;1,234\n", "line 2 has the size '1,234'"),
        ("key,size\na,\x1b[2J\n", r"size '\\x1b\[2J'"),
        (b"a\nb\x00\x00\x01\n", "line 2 has a NUL byte"),
        (b"PK\x03\x04", "zip archive"),
        pytest.param("x" * 2**21, "line 1 is over", id="no line ends"),
    ],
)
def test_a_broken_or_ambiguous_log_is_refused_with_the_cause(read, content, message):
    with pytest.raises(TraceError, match=message):
        read(content)


def test_a_file_can_be_read_again_after_stopping_early(tmp_path):
    path = tmp_path / "trace"
    path.write_bytes(gzip.compress(TABLE.encode()))
    with Trace(path) as trace:
        assert next(iter(trace)) == REQUESTS[0]
        assert list(trace) == REQUESTS
        assert trace.position == trace.size


def test_a_pipe_may_deliver_a_byte_at_a_time(tmp_path):
    path = tmp_path / "pipe"
    os.mkfifo(path)

    def trickle():
        with path.open("wb", buffering=0) as pipe:
            for byte in lzma.compress(TABLE.encode("utf-16")):
                pipe.write(bytes([byte]))

    writer = threading.Thread(target=trickle)
    writer.start()
    with Trace(path) as trace:
        assert trace.size is None
        assert list(trace) == REQUESTS
    writer.join()


def test_memory_does_not_grow_with_the_log(tmp_path):
    path = tmp_path / "trace"
    path.write_bytes(gzip.compress((b"k" * 200 + b"\n") * 50_000))
    tracemalloc.start()
    try:
        with Trace(path) as trace:
            assert sum(1 for _ in trace) == 50_000
        assert tracemalloc.get_traced_memory()[1] < 2**20
    finally:
        tracemalloc.stop()


def test_a_real_xz_log_reads_as_its_lines():
    path = real_trace("orm-busy.txt.xz")
    with Trace(path) as trace, lzma.open(path) as lines:
        expected = [line.strip() for line in itertools.islice(lines, 50_000)]
        assert keys(itertools.islice(trace, 50_000)) == expected
