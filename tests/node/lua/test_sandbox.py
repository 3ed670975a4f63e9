"""The interface, and what a script can reach and leave behind."""

import subprocess
import sys

import pytest

from rjcache_node.core.lua.sandbox import MAX_SOURCE, Sandbox, ScriptRefused, forbids_writes
from rjcache_node.core.lua.source import without_tail_calls


def test_lua_is_not_loaded_until_it_is_needed():
    program = (
        "import sys; from rjcache_node.core.lua.sandbox import Sandbox; Sandbox(1);"
        "sys.exit('lupa' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


def test_a_command_gets_its_words_and_the_protocol_that_the_script_set(sandbox):
    seen = []

    def call(words, protocol):
        seen.append((words, protocol))
        return b"$2\r\n\xff\0\r\n"

    source = b"redis.call('a', KEYS[1], 0.1) redis.setresp(3) return redis.call(ARGV[1])"
    assert sandbox.run(source, [b"\0k"], [b"\xfe"], 2, lambda: call) == b"$2\r\n\xff\0\r\n"
    assert seen == [([b"a", b"\0k", b"0.10000000000000001"], 2), ([b"\xfe"], 3)]


def test_an_exception_from_a_command_passes_through_pcall(run):
    problem, commands = KeyError("undeclared"), []

    def call(words, _protocol):
        commands.append(words)
        raise problem

    with pytest.raises(KeyError) as raised:
        run("pcall(redis.pcall, 'first') redis.call('second')", call=call)
    assert raised.value is problem
    assert commands == [[b"first"]]
    assert run("return redis.call('third')") == b":1\r\n"


def test_the_longest_script_is_accepted_and_no_longer_one(sandbox):
    sandbox.check(b" " * MAX_SOURCE)
    with pytest.raises(ScriptRefused, match="128 KiB"):
        sandbox.check(b" " * (MAX_SOURCE + 1))


def test_the_cache_of_scripts_is_bounded():
    sandbox = Sandbox(1)
    for number in range(40):
        sandbox.check(b"return %d --" % number + b"x" * 100_000)
    assert 0 < sum(map(len, sandbox._scripts)) <= 2 * 2**20


@pytest.mark.parametrize(
    ("source", "forbids"),
    [
        (b"#!lua flags=allow-oom,no-writes\nreturn 1", True),
        (b"#!lua flags=allow-oom\nreturn 1", False),
        (b"#!other flags=no-writes\nreturn 1", False),
        (b"return 1 -- flags=no-writes\n", False),
    ],
)
def test_only_a_shebang_forbids_writes(source, forbids):
    assert forbids_writes(source) is forbids


@pytest.mark.parametrize(
    "marked",
    [
        "return< f(x)>",
        "return< 1, f(x)> ; -- (end)",
        "return x",
        "if a then return< f()> elseif b then return< g()> else return 1 end",
        "repeat return< f()> until g()",
        "return< f(function() while a do return< g()> end end)>",
        'return< f(\'end\', "\\" end", [=[ ]] end ]=], {1; 2})> --[[\nreturn g() ]]',
        "local returned, s = f(), 'return f()'",
    ],
)
def test_tail_calls_are_wrapped_and_nothing_else(marked):
    code = marked.replace("<", "").replace(">", "")
    wrapped = marked.replace("<", " __results(").replace(">", ")")
    assert without_tail_calls(code.encode()).decode() == wrapped


@pytest.mark.parametrize(
    "name",
    [
        *["python", "ffi", "jit", "debug", "os", "io", "package", "require", "module", "print"],
        *["load", "loadstring", "loadfile", "dofile", "coroutine", "getfenv", "setfenv"],
        *["newproxy", "string.dump", "('').dump", "getmetatable('').__index.dump", "table.move"],
    ],
)
def test_a_way_out_does_not_exist(run, name):
    source = f"local ok, found = pcall(function() return {name} end) return ok and found ~= nil"
    assert run(source) == b"$-1\r\n"


def test_bytecode_is_refused(sandbox):
    bytecode = sandbox._compiled(b"return 1").bytecode
    for source in (bytecode, b"#!lua\n" + bytecode, b"#\n" + bytecode):
        with pytest.raises(ScriptRefused, match="Error compiling"):
            sandbox.check(source)


@pytest.mark.parametrize("number", ["1LL", "0x1ull", "2i", "1LL +"])
def test_a_number_that_needs_ffi_is_refused_each_time(run, number):
    for _ in range(2):
        with pytest.raises(ScriptRefused, match="malformed number"):
            run(f"return {number}")
    assert run(f"return #'{number}'") == b":%d\r\n" % len(number)


@pytest.mark.parametrize(
    "shared",
    [
        *["_G", "redis", "string", "table", "math", "bit", "cjson", "rawget(_G, 'string')"],
        *["getmetatable('')", "getmetatable('').__index"],
    ],
)
@pytest.mark.parametrize(
    "change",
    [
        "t.len = 1",
        "t[1] = 1",
        "rawset(t, 1, 1)",
        "table.insert(t, 1)",
        "table.insert(t, 1, 1)",
        "setmetatable(t, {})",
    ],
)
def test_a_shared_table_cannot_be_changed(run, shared, change):
    assert b"Attempt to modify a readonly table" in run(f"local t = {shared} {change}")


def test_the_metatable_of_a_shared_table_is_hidden(run):
    assert run("return getmetatable(_G) or getmetatable(string)") == b"$-1\r\n"


def test_keys_and_the_protocol_are_not_left_behind(run):
    run("KEYS[1] = 1 ARGV[1] = 1 redis.setresp(3)")
    assert run("return {#KEYS, #ARGV, false}") == b"*3\r\n:0\r\n:0\r\n$-1\r\n"


def test_the_collector_cannot_be_stopped(run):
    run("collectgarbage('stop') collectgarbage('setpause', 1e6) collectgarbage('setstepmul', 1)")
    source = "for i = 1, 2000 do local s = ('x'):rep(1000 + i) end return collectgarbage('count')"
    assert int(run(source)[1:]) < 1024


def test_random_numbers_follow_the_seed_and_not_an_earlier_script():
    def numbers(seed, first_script):
        sandbox = Sandbox(seed)
        scripts = [first_script, *[b"return math.random(1e9)"] * 2]
        return [sandbox.run(script, [], [], 2, lambda: None) for script in scripts][1:]

    expected = numbers(1, b"return 1")
    assert numbers(1, b"math.randomseed(7) math.random()") == expected
    assert len({*expected, *numbers(2, b"return 1")}) == 4


def test_a_script_can_seed_its_own_random_numbers(run):
    assert len({run("math.randomseed(7) return math.random(1e9)") for _ in range(2)}) == 1


def test_a_table_raised_as_an_error_is_an_error_reply(run):
    assert run("error({})").startswith(b"-ERR unknown error script: ")


def test_a_table_that_holds_itself_is_cut_short(run):
    assert run("local t = {} t[1] = t return t").endswith(b"*1\r\n-ERR reached lua stack limit\r\n")
