"""Each way to run for long, or to fill memory."""

import contextlib
import time

import pytest

from rjcache_node.core.lua.sandbox import Sandbox, ScriptRefused

# Several times the limit, for a busy machine. Without their guards these take seconds, or for ever.
GENEROUS_SECONDS = 0.25
MIB = 2**20
SPIN = "function() while true do end end"
FILL = "function() return ('x'):rep(2^25) end"
SPARSE = "local one = 1 local t = {" + ", ".join(f"[one * {2**n}] = 1" for n in range(30)) + "} "


def repeated(statement, length):
    return f"local s, x = ('1'):rep({length}) while true do {f'{statement} ' * 100} end"


@pytest.fixture
def refusal(run):
    def refusal(source, *arguments, **options):
        started = time.process_time()
        with pytest.raises(ScriptRefused) as raised:
            run(source, *arguments, **options)
        assert time.process_time() - started < GENEROUS_SECONDS
        assert run("return 1") == b":1\r\n"
        return str(raised.value)

    return refusal


@pytest.mark.parametrize(
    "source",
    [
        "while true do end",
        "while true do redis.call('ping') end",
        f"while true do pcall({SPIN}) end",
        f"pcall({SPIN}) return 1",
        f"xpcall({SPIN}, {SPIN})",
        f"xpcall(error, {SPIN})",
        f"table.sort({{1, 2}}, {SPIN})",
        "return ('a'):rep(40):find(('a*'):rep(40) .. 'b')",
        "return ('a'):rep(1e5):match('.-.-b')",
        "return ('('):rep(1e5):gsub('%b()', '')",
        "for _ in ('a'):rep(1e5):gmatch('a*b') do end",
        "local s = ('a'):rep(2e6) return s:find(s:sub(1e6) .. 'b', 1, true)",
        "table.insert({}, -2^31, 1)",
        SPARSE + "table.insert(t, 1, 1)",
        SPARSE + "table.remove(t, 1)",
        SPARSE + "table.sort(t, function(a, b) return a == nil and b ~= nil end)",
        SPARSE + "table.foreachi(t, function() end)",
        "return cjson.encode(('\\0'):rep(4e6))",
        "return cjson.decode('\"' .. ('\\\\n'):rep(1e6))",
        repeated("x = -s", 250_000),
        repeated("x = -s", 7_000_000),
        repeated("x = s .. 'a'", 3_000_000),
        repeated("x = redis.sha1hex(s)", 3_000_000),
    ],
    ids=lambda source: source[-60:] if source.startswith(SPARSE) else source[:80],
)
def test_a_script_that_runs_for_long_is_stopped(refusal, source):
    assert refusal(source).endswith("limit of 20 ms of CPU time; nothing was changed")


@pytest.mark.parametrize(
    "source",
    [
        "return ('x'):rep(2^31 - 1)",
        f"pcall({FILL}) return 1",
        f"xpcall({FILL}, function() end) return 1",
        f"xpcall(error, {FILL}) return 1",
        "local s, t = ('x'):rep(1e5), {} for i = 1, 200 do t[i] = s end redis.call(unpack(t))",
    ],
)
def test_a_script_that_needs_too_much_memory_is_stopped(refusal, source):
    assert refusal(source).endswith("limit of 16 MiB of memory; nothing was changed")


@pytest.mark.parametrize(
    "source",
    [
        "local s = 'x' while true do s = s .. s end",
        "local t = {} while true do t = {t} end",
        "local t = {} for i = 1, 1e9 do t[i] = i end",
        "local t = {} for i = 1, 60 do t = {t, t} end return t",
        "local t = {} for i = 1, 60 do t = {t, t} end return cjson.encode(t)",
        "local s, t = ('x'):rep(1e5), {} for i = 1, 1000 do t[i] = s end return t",
        "tostring(setmetatable({}, {__tostring = tostring}))",
    ],
)
def test_a_script_that_heads_for_both_limits_is_stopped(refusal, source):
    assert refusal(source).endswith("; nothing was changed")


@pytest.mark.parametrize(
    ("source", "error"),
    [
        ("local function f() f() end f()", b"stack overflow"),
        ("local function f() table.sort({1, 2}, f) end f()", b"stack overflow"),
        (
            "local t = setmetatable({}, {__lt = function(t) table.sort({t, t}) end}) return t < t",
            b"stack overflow",
        ),
        ("return ('%s'):format(setmetatable({}, {__tostring = error}))", b"got table"),
    ],
)
def test_recursion_ends_in_an_error_or_cannot_start(run, source, error):
    assert error in run(source)


def test_a_loop_of_any_length_is_stopped_wherever_its_hooks_fall(run):
    """Each command takes so long that only a few are made, unless no hook reads the clock."""

    def call(_words, _protocol):
        calls.append(time.process_time())
        assert calls[-1] - calls[0] < GENEROUS_SECONDS
        while time.process_time() < calls[-1] + 0.01:
            pass
        return b":1\r\n"

    for padding in range(0, 48, 8):
        calls = []
        with pytest.raises(ScriptRefused):
            run(f"local n = 0 {'n = 1 ' * padding} while true do redis.call('a') end", call=call)
        assert len(calls) <= 4


@pytest.mark.long
def test_a_script_that_is_stopped_as_it_ends_does_not_fail_the_next(run):
    def call(_words, _protocol):
        began = time.process_time()
        while time.process_time() < began + 0.011:
            pass
        return b":1\r\n"

    for padding in range(48):
        source = f"redis.call('a') local n {'n = 1 ' * padding} redis.call('a') return 1"
        with contextlib.suppress(ScriptRefused):
            run(source, call=call)
        assert run("return 1") == b":1\r\n"


def test_repeating_nothing_takes_no_time(run):
    started = time.process_time()
    assert run("return (''):rep(2^31 - 1, '')") == b"$0\r\n\r\n"
    assert time.process_time() - started < GENEROUS_SECONDS


def test_input_that_cannot_fit_is_refused(refusal):
    large = b"x" * (17 * MIB)
    assert "memory" in refusal("return 1", large)
    assert "50000 keys and arguments" in refusal("return 1", *[b"x"] * 262_144)
    reply = b"$%d\r\n%b\r\n" % (len(large), large)
    assert "memory" in refusal("pcall(redis.call, 'get')", call=lambda *_: reply)


def test_a_script_that_is_slow_to_compile_is_refused(refusal):
    assert "CPU time" in refusal("return a" + " or a" * 26_000)
    assert "'break'" in refusal("while a do " + "do break end " * 10_000 + "end")


def test_time_spent_off_the_processor_does_not_count(run):
    def call(_words, _protocol):
        time.sleep(0.05)
        return b":1\r\n"

    assert run("redis.call('get') for i = 1, 1000 do end return 2", call=call) == b":2\r\n"


def test_a_script_that_outgrows_the_small_heap_starts_again_and_its_memory_is_freed():
    sandbox, attempts = Sandbox(1), []

    def begin():
        attempts.append([])
        return lambda words, _protocol: attempts[-1].append(words) or b":1\r\n"

    source = b"redis.call('a', #KEYS) KEYS[1] = ('x'):rep(1e6) redis.call('b') return #KEYS[1]"
    assert sandbox.run(source, [], [], 2, begin) == b":1000000\r\n"
    assert attempts == [[[b"a", b"0"]], [[b"a", b"0"], [b"b"]]]
    assert sandbox._state._lua.get_memory_used() < MIB / 2
