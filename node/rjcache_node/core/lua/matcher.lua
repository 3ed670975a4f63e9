-- Lua's patterns, matched in Lua. The native matcher can backtrack for hours, and no hook fires
-- inside it.
--
-- A pattern becomes a chain of steps. Each step takes the subject and a position, matches one item
-- and calls the next step. It returns the position after the whole match, or nil.

local text = require "text"

local byte, char, find, sub = string.byte, string.char, string.find, string.sub

local MAX_CAPTURES = 32
local END_OF_SUBJECT = -1

-- Which bytes a class such as "%a" or "[^,]" has. The native matcher is asked about each one once.
local ByteSet = {
  __index = function(set, code)
    local member = code ~= END_OF_SUBJECT and find(char(code), set.pattern) ~= nil
    set[code] = member
    return member
  end,
}

local function byte_set(class)
  -- The empty capture keeps a "$" from being the pattern's last character.
  return setmetatable({ pattern = "^" .. class .. "()" }, ByteSet)
end

local function finished(_, at)
  return at
end

-- Lua reports a fault in a pattern only if matching gets that far.
local function fault(message)
  return function() error(message) end
end

local function once(set, rest)
  return function(subject, at)
    if set[byte(subject, at) or END_OF_SUBJECT] then return rest(subject, at + 1) end
  end
end

local repetitions = {}

repetitions["?"] = function(set, rest)
  local present = once(set, rest)
  return function(subject, at)
    return present(subject, at) or rest(subject, at)
  end
end

repetitions["*"] = function(set, rest)
  return function(subject, at)
    local longest = at
    while set[byte(subject, longest) or END_OF_SUBJECT] do longest = longest + 1 end
    for from = longest, at, -1 do
      local after = rest(subject, from)
      if after then return after end
    end
  end
end

repetitions["+"] = function(set, rest)
  return once(set, repetitions["*"](set, rest))
end

repetitions["-"] = function(set, rest)
  return function(subject, at)
    for from = at, #subject + 1 do
      local after = rest(subject, from)
      if after or not set[byte(subject, from) or END_OF_SUBJECT] then return after end
    end
  end
end

local function at_end(subject, at)
  if at > #subject then return at end
end

local function balanced(opener, closer, rest)
  return function(subject, at)
    if byte(subject, at) ~= opener then return nil end
    local depth = 1
    for position = at + 1, #subject do
      local code = byte(subject, position)
      if code == closer then
        depth = depth - 1
        if depth == 0 then return rest(subject, position + 1) end
      elseif code == opener then
        depth = depth + 1
      end
    end
  end
end

local function frontier(set, rest)
  return function(subject, at)
    local previous = at > 1 and byte(subject, at - 1) or 0
    if not set[previous] and set[byte(subject, at) or 0] then return rest(subject, at) end
  end
end

local function mark(capture, edge, rest)
  return function(subject, at)
    capture[edge] = at
    return rest(subject, at)
  end
end

local function repeat_of(capture, rest)
  return function(subject, at)
    if capture.is_position then return nil end
    local earlier = sub(subject, capture.first, capture.after - 1)
    if sub(subject, at, at + #earlier - 1) == earlier then return rest(subject, at + #earlier) end
  end
end

-- The position after the class that starts here, or nil and what is wrong with it.
local function class_end(pattern, at)
  local first = sub(pattern, at, at)
  if first == "%" then
    if at == #pattern then return nil, "malformed pattern (ends with '%')" end
    return at + 2
  end
  if first ~= "[" then return at + 1 end
  at = at + (sub(pattern, at + 1, at + 1) == "^" and 2 or 1)
  repeat
    if at > #pattern then return nil, "malformed pattern (missing ']')" end
    at = at + (sub(pattern, at, at) == "%" and 2 or 1)
  until sub(pattern, at, at) == "]"
  return at + 1
end

-- The steps for the pattern from here on. Its captures are added to the list.
local function steps(pattern, at, captures)
  local first, second = sub(pattern, at, at), sub(pattern, at + 1, at + 1)
  if first == "" then return finished end
  if first == "$" and second == "" then return at_end end

  if first == "(" then
    if #captures == MAX_CAPTURES then return fault("too many captures") end
    local capture = { is_position = second == ")", is_open = second ~= ")" }
    captures[#captures + 1] = capture
    return mark(capture, "first", steps(pattern, at + (capture.is_open and 1 or 2), captures))
  end

  if first == ")" then
    for index = #captures, 1, -1 do
      if captures[index].is_open then
        captures[index].is_open = false
        return mark(captures[index], "after", steps(pattern, at + 1, captures))
      end
    end
    return fault("invalid pattern capture")
  end

  if first == "%" and second == "b" then
    local opener, closer = byte(pattern, at + 2, at + 3)
    if not closer then return fault("unbalanced pattern") end
    return balanced(opener, closer, steps(pattern, at + 4, captures))
  end

  if first == "%" and second == "f" then
    if sub(pattern, at + 2, at + 2) ~= "[" then
      return fault("missing '[' after '%f' in pattern")
    end
    local after, problem = class_end(pattern, at + 2)
    if not after then return fault(problem) end
    return frontier(byte_set(sub(pattern, at + 2, after - 1)), steps(pattern, after, captures))
  end

  if first == "%" and tonumber(second) then
    local capture = captures[tonumber(second)]
    if not capture or capture.is_open then return fault("invalid capture index") end
    return repeat_of(capture, steps(pattern, at + 2, captures))
  end

  local after, problem = class_end(pattern, at)
  if not after then return fault(problem) end
  local set = byte_set(sub(pattern, at, after - 1))
  local repetition = repetitions[sub(pattern, after, after)]
  if repetition then return repetition(set, steps(pattern, after + 1, captures)) end
  return once(set, steps(pattern, after, captures))
end

local matcher = {}

local compiled = setmetatable({}, { __mode = "v" })

-- Returns a table of `match`, which is the first step, and `captures`. A leading "^" is literal.
function matcher.compile(pattern)
  local program = compiled[pattern]
  if not program then
    local captures = {}
    program = { match = steps(text.before_nul(pattern), 1, captures), captures = captures }
    compiled[pattern] = program
  end
  return program
end

-- What a capture held in the latest match.
function matcher.captured(capture, subject)
  if capture.is_open then error("unfinished capture") end
  return capture.is_position and capture.first or sub(subject, capture.first, capture.after - 1)
end

return matcher
