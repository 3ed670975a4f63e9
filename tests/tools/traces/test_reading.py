import bz2
import gzip
import itertools
import lzma
import os
import threading
import tracemalloc

import pytest

from rjcache._tools.traces import DateOrder, Format, Request, TimeUnit, Trace, TraceError
from tests.support import real_trace

TABLE = "time,key,size\n1,café,10\n2,b,2000\n3,café,\n"
REQUESTS = [Request("café".encode(), 10), Request(b"b", 2000), Request("café".encode())]
COMPRESSORS = [gzip.compress, bz2.compress, lzma.compress]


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


def test_a_legacy_code_page_gives_the_keys_of_utf8(read):
    assert read(TABLE.encode("cp1252")) == REQUESTS
    (note,) = read.notes
    assert "line 2 is not UTF-8" in note
    assert read("ключ\n".encode("cp1251"), encoding="cp1251") == read("ключ\n")


def test_keys_in_an_unknown_code_page_stay_distinct(read):
    lines = b"".join(b"a%cz\n" % byte for byte in range(128, 256))
    assert len(set(read(lines))) == 128


def test_a_wrong_encoding_is_refused(read):
    with pytest.raises(TraceError, match="line 2 is not ascii"):
        read(TABLE, encoding="ascii")
    with pytest.raises(TraceError, match="not a known text encoding"):
        read(TABLE, encoding="klingon")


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
    assert keys(read("page\n/a\n", name="trace.csv")) == [b"page", b"/a"]
    (totals,) = read.notes
    assert "line 3 looks like a row of totals" in totals
    assert "one key a line, the first line too" in read.kinds[-1]


def test_quoted_keys_keep_their_delimiters_and_line_ends(read):
    assert keys(read('key,size\n"a,b",1\n"c\n""d""",2\n')) == [b"a,b", b'c\n"d"']


def test_sizes_are_optional(read):
    assert read("key\na\n") == read("time,key\n1,a\n") == [Request(b"a")]


def test_options_settle_the_layout(read):
    assert read("page,b\n/a,5\n", key_column="PAGE", size_column="b") == [Request(b"/a", 5)]
    assert read("key,size\na,large\n", size_column="") == [Request(b"a")]
    assert keys(read("key\na,b\n", format=Format.LINES)) == [b"key", b"a,b"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no requests"),
        ("key,size\n", "no requests"),
        ("page,bytes\n/a,5\n", "line 1 .*--key-column.*--format lines"),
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


NOON = 807278400  # 1995-08-01 12:00 UTC
TIMED = [Request(b"/a", 10, NOON), Request("/é".encode(), 20, NOON + 1)]
WEB = (
    'host - - [01/Aug/1995:08:00:00 -0400] "GET /a HTTP/1.0" 200 10\n'
    '::1 - ada [01/Aug/1995:12:00:01 +0000] "GET /é HTTP/2.0" 200 20 "-" "Agent (a, b)"\n'
)
JSON_LINES = f'{{"key":"/a","size":10,"ts":{NOON}}}\n{{"TS":{NOON + 1},"Key":"/é","size":20}}\n'
TWITTER = f"{NOON},/a,2,10,1,get,0\n{NOON + 1},/é,3,20,1,set,60\n"
SPLIT_DATE = "Date,Time,URL,Bytes\n1995-08-01,12:00:00,/a,10\n1995-08-01,12:00:01,/é,20\n"
AOL = (
    "AnonID\tQuery\tQueryTime\tItemRank\tClickURL\n"
    '1\t"open quote\t1995-08-01 12:00:05\t1\thttp://a\n'
    "1\tshort\t1995-08-01 12:00:06\n"
    "2\tpadded\t1995-08-01 12:00:07\t\t\n"
    "2\tearly\t1995-08-01 12:00:00\t3\thttp://b\n"
)


@pytest.mark.parametrize("log", [WEB, JSON_LINES, TWITTER, SPLIT_DATE])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
@pytest.mark.parametrize("title", ["", "Requests, Monday\n\n"])
def test_every_format_gives_the_same_requests(read, log, encoding, title):
    saved = (title + log).replace("\n", "\r\n").encode(encoding)
    assert read(saved, wants_times=True) == TIMED
    assert any("passed over" in note for note in read.notes) == bool(title)


def test_aol_rows_with_no_click_are_counted(read):
    clicks = [Request(b"http://a", None, NOON + 5), Request(b"http://b", None, NOON)]
    assert read(AOL, wants_times=True) == clicks
    assert "2 in all" in read.notes[0]
    assert keys(read(AOL, key_column="query")) == [b'"open quote', b"short", b"padded", b"early"]


def test_aol_columns_may_be_in_any_order(read):
    assert keys(read("ClickURL,Query,QueryTime\n,a,1\n/b,b,2\n")) == [b"/b"]


def test_a_stray_byte_leaves_the_rest_of_its_line_alone(read):
    assert keys(read("key,note\né,".encode() + b"\xff\n")) == ["é".encode()]


def test_web_entries_with_no_url_are_counted(read):
    assert len(read(WEB + 'h - - [01/Aug/1995:12:00:01 +0000] "-" 408 -\n')) == 2
    assert "1 in all, from line 3" in read.notes[0]


def test_twitter_keys_may_have_commas(read):
    assert read("0,a,b,3,9,1,get,0\n", wants_times=True) == [Request(b"a,b", 9, 0)]
    assert read.notes == []


def test_json_fields_may_be_nested(read):
    assert read('{"request": {"id": 7}}', key_column="request.id") == [Request(b"7")]


def test_keys_that_resemble_other_formats_stay_keys(read):
    assert keys(read("/path\n{user}:1\nurl\n")) == [b"/path", b"{user}:1", b"url"]


@pytest.mark.parametrize(
    ("time", "layout"),
    [
        (NOON, {}),
        (NOON * 10**3, {}),
        (NOON * 10**9, {}),
        ("807,278,400", {}),
        (34912.5, {"time_unit": TimeUnit.SPREADSHEET_DAYS}),
        ("1995-08-01T14:00:00+02:00", {}),
        ("1995/08/01 12:00 UTC", {}),
        ("01.08.1995 12:00:00", {}),
        ("Tue, 01 Aug 1995 12:00:00 GMT", {}),
        ("Tue Aug  1 12:00:00 1995", {}),
        ("August 1st, 1995 12:00 PM", {}),
        ("8/1/95 12:00", {"date_order": DateOrder.MONTH_FIRST}),
        ("1/8/1995 12:00", {"date_order": DateOrder.DAY_FIRST}),
        ("19950801120000", {"time_format": "%Y%m%d%H%M%S"}),
    ],
)
def test_times_are_read_however_they_are_spelt(read, time, layout):
    assert read(f'key,time\na,"{time}"\n', wants_times=True, **layout)[0].time == NOON


def test_times_are_not_read_unless_wanted(read):
    log = "key,time\na,soon\n"
    assert read(log) == read(log, wants_times=True, time_column="") == [Request(b"a")]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("key,time\na,01/08/1995\n", "line 2 .*--date-order"),
        ("key,time\na,13/08/1995\nb,08/14/1995\n", "line 3 .*cannot be read"),
        ("key,time\na,1995-08-01 12:00 EST\n", "line 2 .*--time-format"),
        ("key,time\na,8.07278E+08\n", "line 2 .*rounded"),
        ("key,time\na,nan\n", "line 2 .*cannot be read"),
        ("key,time\na,\n", "line 2 has no time"),
        (f"key,time\na,{NOON}\nb,{NOON}000\n", "line 3 .*--time-unit"),
        ("url,path\na,b\n", "line 1 has 2 columns.*--key-column"),
        (WEB + "host - -\n", "line 3 is not in the common"),
        ("key,time\na,34912.5\n", "line 2 .*--time-unit s or days"),
        ("n/a,a,1,1,1,get,0\n" + TWITTER, "line 1 has the time"),
        ('"1,020",a,1,1,1,get,0\n', "line 1 has the time '1,020', which is ambiguous"),
        ("1,020,a,1,1,1,get,0\n", "line 1 starts with '1,020', which is ambiguous"),
        (TWITTER + "1,a\n", "line 3 is not a row"),
        (AOL + "3\tcut\n", "line 6 has 2 fields"),
        (JSON_LINES + '{"key":\n', "line 3 is not one JSON object"),
        (JSON_LINES + '{"key":"a"}\n', "line 3 has no time"),
        ('{"key":[[1]]}\n', "line 1 .*neither text nor a number"),
    ],
)
def test_a_doubtful_time_or_entry_is_refused_with_the_cause(read, content, message):
    with pytest.raises(TraceError, match=message):
        read(content, wants_times=True)
