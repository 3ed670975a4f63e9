-- The string functions that take a pattern, on top of matcher.lua.

local matcher = require "matcher"
local text = require "text"

local concat, max, min, sub = table.concat, math.max, math.min, string.sub

local patterns = {}

-- The first two arguments as strings and the third as an integer, or nothing if one is not valid.
-- The caller then passes them to the native function, for it to raise the error.
local function checked(subject, pattern, number, default)
  subject, pattern = text.from(subject), text.from(pattern)
  if number == nil then number = default else number = tonumber(number) end
  if subject and pattern and number then return subject, pattern, (math.modf(number)) end
end

local function clamp(start, subject)
  if start < 0 then start = #subject + start + 1 end
  return start >= 1 and min(start, #subject + 1) or 1
end

-- Returns the program, and whether it may match at the start only.
local function compile(pattern)
  local anchored = sub(pattern, 1, 1) == "^"
  return matcher.compile(anchored and sub(pattern, 2) or pattern), anchored
end

-- Where the first match starts, and the position after it.
local function search(subject, start, program, anchored)
  local match = program.match
  for first = start, anchored and start or #subject + 1 do
    local after = match(subject, first)
    if after then return first, after end
  end
end

local function captures_from(index, program, subject)
  local capture = program.captures[index]
  if capture then
    return matcher.captured(capture, subject), captures_from(index + 1, program, subject)
  end
end

local function captures_or_match(program, subject, first, after)
  if program.captures[1] then return captures_from(1, program, subject) end
  return sub(subject, first, after - 1)
end

function patterns.find(...)
  local subject, pattern, start, plain = ...
  subject, pattern, start = checked(subject, pattern, start, 1)
  if not subject then return string.find(...) end
  start = clamp(start, subject)
  if plain or text.skip(pattern, "^[^%^$*+?.([%%-]*", 1) > #pattern then
    local first = text.search(subject, pattern, start)
    if not first then return nil end
    return first, first + #pattern - 1
  end
  local program, anchored = compile(pattern)
  local first, after = search(subject, start, program, anchored)
  if not first then return nil end
  return first, after - 1, captures_from(1, program, subject)
end

function patterns.match(...)
  local subject, pattern, start = ...
  subject, pattern, start = checked(subject, pattern, start, 1)
  if not subject then return string.match(...) end
  local program, anchored = compile(pattern)
  local first, after = search(subject, clamp(start, subject), program, anchored)
  if not first then return nil end
  return captures_or_match(program, subject, first, after)
end

function patterns.gmatch(...)
  local subject, pattern = ...
  subject, pattern = checked(subject, pattern, nil, 1)
  if not subject then return string.gmatch(...) end
  local program, start = matcher.compile(pattern), 1
  return function()
    local first, after = search(subject, start, program, false)
    if not first then return end
    start = max(after, first + 1)
    return captures_or_match(program, subject, first, after)
  end
end

patterns.gfind = patterns.gmatch

-- What "%0" to "%9" stand for in a replacement.
local function numbered(number, program, subject, first, after)
  local capture = program.captures[number]
  if capture then return matcher.captured(capture, subject) end
  if number > 1 then error("invalid capture index") end
  return sub(subject, first, after - 1)
end

local function expand(template, ...)
  local percent = string.find(template, "%", 1, true)
  if not percent then return template end
  local pieces, at = {}, 1
  while percent do
    local escaped = percent < #template and sub(template, percent + 1, percent + 1) or "\0"
    pieces[#pieces + 1] = sub(template, at, percent - 1)
    pieces[#pieces + 1] = tonumber(escaped) and numbered(tonumber(escaped), ...) or escaped
    at = percent + 2
    percent = at <= #template and string.find(template, "%", at, true)
  end
  return concat(pieces) .. sub(template, at)
end

-- By the type of gsub's third argument: what to put in place of a match.
local replacers = {
  string = expand,
  number = tostring,
  table = function(replacements, ...) return replacements[numbered(1, ...)] end,
  ["function"] = function(replace, ...) return (replace(captures_or_match(...))) end,
}

function patterns.gsub(...)
  local subject, pattern, replacement, most = ...
  subject, pattern, most = checked(subject, pattern, most, math.huge)
  local replacer = replacers[type(replacement)]
  if not subject or not replacer then return string.gsub(...) end
  local program, anchored = compile(pattern)
  if anchored then most = min(most, 1) end
  local pieces, count, copied, start = {}, 0, 0, 1
  while count < most do
    local first, after = search(subject, start, program, anchored)
    if not first then break end
    local value = replacer(replacement, program, subject, first, after)
    if value then
      pieces[#pieces + 1] = sub(subject, copied + 1, first - 1)
      pieces[#pieces + 1] = text.from(value)
        or error("invalid replacement value (a " .. type(value) .. ")")
      copied = after - 1
    end
    count, start = count + 1, max(after, first + 1)
  end
  pieces[#pieces + 1] = sub(subject, copied + 1)
  return concat(pieces), count
end

return patterns
