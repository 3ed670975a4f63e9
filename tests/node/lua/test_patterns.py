"""The matcher that is written in Lua, against LuaJIT's own."""

import random

import pytest
from lupa.luajit21 import LuaRuntime

PIECES = [
    *"aab1 .^$*+-?()[]%\0",
    *["%a", "%d", "%S", "%z", "%.", "%1", "%2", "%0", "()", "(a)", "(.-)", "(%w+)", "(.)", "a*"],
    *["[ab]", "[^a]", "[a-c]", "[]a]", "[%]%d]", "%b()", "%baa", "%f[%w]", "%f[%z]", "%f", "%b"],
]
DESCRIBE = """
local subject, pattern, number = ARGV[1], ARGV[2], tonumber(ARGV[3])
local function describe(...)
  local results = {...}
  for i = 1, select('#', ...) do results[i] = type(results[i]) .. ' ' .. tostring(results[i]) end
  return table.concat(results, ', ')
end
local function try(...) return describe(pcall(...)) end
local function all()
  local found, step = {}, subject:gmatch(pattern)
  repeat found[#found + 1] = describe(step()) until found[#found] == ''
  return table.concat(found, '; ')
end
local ok, matches = pcall(all)
return table.concat({
  try(string.find, subject, pattern, number),
  try(string.find, subject, pattern, number, true),
  try(string.match, subject, pattern, number),
  try(string.gsub, subject, pattern, '<%0%1%%>', number),
  try(string.gsub, subject, pattern, '%2'),
  try(string.gsub, subject, pattern, describe),
  try(string.gsub, subject, pattern, {a = 1, b = false, [2] = 'two', [' '] = {}}),
  ok and matches or 'failed',
}, '\\n')
"""


@pytest.fixture(scope="module")
def native():
    function = LuaRuntime(encoding=None).eval(f"function(...) local ARGV = {{...}} {DESCRIBE} end")

    def reply(*arguments):
        description = function(*arguments)
        return b"$%d\r\n%b\r\n" % (len(description), description)

    return reply


def test_random_patterns_match_as_they_do_natively(run, native):
    chance = random.Random(1)
    for _ in range(2500):
        subject = "".join(chance.choices("aaabb1 ()]$^\0", k=chance.randrange(9)))
        pattern = "".join(chance.choices(PIECES, k=chance.randrange(5)))
        number = chance.choice(["", "", "", "0", "2", "-2", "-20", "20"])
        case = subject.encode(), pattern.encode(), number.encode()
        assert run(DESCRIBE, *case) == native(*case), case


@pytest.mark.parametrize("position", [1021, 1022, 1023, 1024, 1025, 2047])
def test_plain_text_is_found_across_the_pieces_of_a_search(run, position):
    subject = b"a" * position + b"abc" + b"a" * 2000
    assert run("return (ARGV[1]:find('abc'))", subject) == b":%d\r\n" % (position + 1)
