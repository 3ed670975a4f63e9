"""Which format a log is taken for, and what is never taken for a list of keys."""

import gzip
import json
import tracemalloc

import pytest

from rjcache._tools.traces import Format, Request, Trace, TraceError

START = 1710410400  # 2024-03-14 10:00 UTC
NUMBERS = range(12)


def lines(template, header=""):
    return header + "".join(
        template.format(id=n % 4, time=START + n, clock=f"10:00:{n:02}", n=n) + "\n"
        for n in NUMBERS
    )


RECORDS = [{"time": START + n, "key": f"/item?id={n % 4}", "size": 512} for n in NUMBERS]
LOGS = {
    "W3C": lines(
        "2024-03-14 {clock} GET /item id={id} 512",
        "#Version: 1.0\n#Fields: date time cs-method cs-uri-stem cs-uri-query sc-bytes\n",
    ),
    "a W3C": lines("{time}\t/item?id={id}\t512", "#fields\tts\turi\tsize\n"),
    "spaces": lines("{time}   /item?id={id} 512 ", "time key size\n"),
    "by spaces": lines("{time} /item?id={id} 512", "# time url bytes\n"),
    "by '^'": lines("{time}^/item?id={id}^512", "time^key^size\n"),
    "quoted HTTP": lines('[14/Mar/2024 {clock}] "GET /item?id={id} HTTP/1.1" 200 512'),
    "pairs": lines('ts=2024-03-14T{clock}Z msg="a b" path="/item?id={id}" bytes=512'),
    "JSON": json.dumps(RECORDS),
    "as JSON": json.dumps(RECORDS, indent=2),
    "JSON, with": "\n".join(json.dumps(record, indent=1) for record in RECORDS),
}


@pytest.mark.parametrize("kind", LOGS)
@pytest.mark.parametrize("title", ["", "Requests for Monday\n\n", "A long preamble.\n" * 3])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_each_format_is_read_and_named(read, kind, title, encoding):
    requests = read((title + LOGS[kind]).encode(encoding), name="keys.txt", wants_times=True)
    assert requests == [Request(b"/item?id=%d" % (n % 4), 512, START + n) for n in NUMBERS]
    (description,) = read.kinds
    assert kind in description
    assert "keys from" in description


def test_a_header_is_found_under_a_preamble_of_any_likely_length(read):
    assert read("Some words.\n" * 200 + "key,size\na,1\nb,2\n") == read("key,size\na,1\nb,2\n")


@pytest.mark.parametrize("title", ["Export\n\n", "Requests for Monday\n", "#export\n"])
def test_a_title_above_one_column(read, title):
    assert read(title + "key\na\nb\n") == [Request(b"a"), Request(b"b")]


def test_a_w3c_log_may_change_its_fields(read):
    log = "#Fields: cs-uri-stem cs-uri-query\n/a -\n#Date: today\n#Fields: sc-bytes cs-uri\n7 /b\n"
    assert read(log) == [Request(b"/a"), Request(b"/b", 7)]
    with pytest.raises(TraceError, match="line 6 has 1 fields"):
        read(log + "/c\n")


def test_an_application_log_has_other_lines_and_colours(read):
    log = 'INFO: Started\nINFO: 127.0.0.1:1 - "\x1b[1mGET /a HTTP/1.1\x1b[0m" 200 OK\nTraceback\n'
    assert read(log) == [Request(b"/a")]
    assert "2 in all, from line 1" in read.notes[0]


def test_monitor_gives_the_keys_of_each_command(read):
    commands = [
        '"AUTH" "(redacted)"',
        r'"GET" "caf\xc3\xa9 \"a\"\\\n"',
        '"mset" "a" "1" "b" "2"',
        '"MGET" "a" "b"',
        '"EVALSHA" "f00" "1" "c"',
        '"HGET" "c" "field"',
        '"ZUNION" "2" "d" "e" "WITHSCORES"',
    ]
    log = "OK\n" + "".join(f"{START}.5 [0 [::1]:5000] {command}\n" for command in commands)
    keys = ['café "a"\\\n', *"ababcde"]
    assert read(log, wants_times=True) == [Request(key.encode(), None, START + 0.5) for key in keys]
    (note,) = read.notes
    assert "commands with no key were passed over, 2 in all, from line 2" in note


def test_a_list_is_one_request_for_each_member(read):
    log = '{"ts": 0, "blocks": [0, "b"]}\n{"ts": 1, "blocks": []}\n{"ts": 2, "blocks": [0]}\n'
    assert read(log, key_column="blocks", wants_times=True) == [
        Request(b"0", None, 0),
        Request(b"b", None, 0),
        Request(b"0", None, 2),
    ]


@pytest.mark.parametrize(
    ("log", "message"),
    [
        ('[{"key": "a"},\n{"key": "b"}', "cut short"),
        ('[{"key": "a"},\n\n\n7]', "line 4 is not one JSON object"),
        ('{"key": "a"}\n{"key": "b\n{"key": "c"}\n', "line 2 is not one JSON object"),
    ],
)
def test_broken_json_is_refused_with_its_line(read, log, message):
    with pytest.raises(TraceError, match=message):
        read(log)


@pytest.mark.parametrize(
    ("filler", "count"),
    [(b"\n" * 2**20, 1), (b" \r\n" * 2**18, 1), (b'{"key": "%b"},' % (b"k" * 1000) * 500, 20_001)],
    ids=["line ends", "blank lines", "an array on one line"],
)
def test_memory_is_constant(tmp_path, filler, count):
    path = tmp_path / "large"
    path.write_bytes(gzip.compress(b"[" + filler * 40 + b'{"key": "a"}]', 1))
    tracemalloc.start()
    try:
        with Trace(path) as trace:
            assert sum(1 for _ in trace) == count
        assert tracemalloc.get_traced_memory()[1] < 10 * 2**20
    finally:
        tracemalloc.stop()


UNKNOWN = [
    (lines("{time} user:{id} 512"), 2),
    (lines("{n} user:{id}"), 2),
    (lines("{time}|user:{id}|512"), 2),
    (lines("/item/{id} 512"), 1),
    (lines("2024-03-14 {clock},123 cache get user:{id}"), 5),
    (lines("Mar 14 {clock} host app[7]: lookup user:{id}"), 7),
    (lines("INFO lookup user:{id} took {n}ms"), 3),
    (lines("10.0.0.{n} GET /item/{id}"), 3),
    (lines("<28 get user:{id}"), 3),
    (lines("GET user:{id}\nSET user:{id} {n}"), 2),
    (lines("user:{id} {n}", "page hits\n"), "page"),
    (lines("user:{id}|{n}", "Report\npage|hits\n"), "page"),
]


@pytest.mark.parametrize(("log", "column"), UNKNOWN, ids=lambda each: str(each)[:30])
def test_an_unknown_log_is_refused_with_options_that_settle_it(read, log, column):
    with pytest.raises(TraceError, match=r"--key-column.*--format lines"):
        read(log)
    assert len(set(read(log, key_column=str(column)))) == 4
    assert len(read(log, format=Format.LINES)) == log.count("\n")


@pytest.mark.parametrize(
    "log",
    [
        lines("user {id}"),
        lines("key {id}"),
        lines("user {id} page {n}"),
        lines("{id} Main Street"),
        lines("GET /item/{id}"),
        lines("user|{id}|profile"),
        lines("user:{id}", "user:key\n"),
        lines("search q=tea page={id}"),
        lines("report 2024-03-14 10:00:0{id}"),
        lines("stats:{time}"),
        lines("{time}"),
        lines("SELECT * FROM users WHERE id = {id}"),
        "new york\nkey\nlos angeles\nkey west\nurl shortener\n",
    ],
    ids=lambda log: log[:30],
)
def test_a_list_of_keys_is_read_as_one_whatever_its_name(read, log):
    assert read(log, name="keys.csv") == [Request(key.encode()) for key in log.splitlines()]


@pytest.mark.parametrize(
    ("log", "column"),
    [
        ("id,2024\nx,a\ny,b\n", "2024"),
        ("time,1\n7,a\n8,b\n", "1"),
        ("x,a,2\ny,b,2\n", "2"),
    ],
)
def test_a_number_is_a_name_in_a_header_and_otherwise_a_place(read, log, column):
    assert [request.key for request in read(log, key_column=column)] == [b"a", b"b"]
