-- Stand-ins for those of Lua's standard functions that could run for long without the hook firing,
-- catch a limit's error, or change what scripts share.
--
-- Most end in a tail call of the native function, which then words errors as if the script had
-- called it.

local errors = require "errors"
local limits = require "limits"
local readonly = require "readonly"

local select, type = select, type

local MAX_NATIVE_SHIFT = 16 * 1024
local MAX_DEPTH_FOR_SORT = 1000

local base, maths, strings, tables = {}, {}, {}, {}
local standard = { base = base, math = maths, string = strings, table = tables }

-- For a function that the heap's size bounds, but that is too slow to run twice between checks.
local function timed(native)
  return function(...)
    limits.check_time()
    return native(...)
  end
end

local function writing(native)
  return function(...)
    readonly.check_writable((...))
    return native(...)
  end
end

base.rawset = writing(rawset)
base.setmetatable = writing(setmetatable)

function base.rawget(container, key)
  return rawget(readonly.contents[container] or container, key)
end

-- The native one, as a table's __tostring, would call itself for ever with no instruction between.
function base.tostring(...)
  return tostring(...)
end

-- LuaJIT's does not say where it failed.
function base.assert(...)
  local condition, message = ...
  if condition then return ... end
  if select("#", ...) == 0 then errors.bad_argument(1, "assert", "value expected") end
  error(message == nil and "assertion failed!" or message)
end

function base.collectgarbage(option)
  return option == "count" and collectgarbage("count") or 0
end

local function with_plain_error(ok, ...)
  if ok then return true, ... end
  return false, errors.reply_text((...)) or (...)
end

function base.pcall(...)
  if select("#", ...) == 0 then errors.bad_argument(1, "pcall", "value expected") end
  return with_plain_error(errors.try(...))
end

local function handled(handler, ok, ...)
  if ok then return true, ... end
  local _, result = errors.try(handler, ...)
  return false, result
end

-- The handler runs afterwards. The native xpcall would run it inside the hook, where none fires.
function base.xpcall(action, handler)
  return handled(handler, errors.try(action))
end

-- Seeding waits for the first use, since few scripts have one.
local pending_seed

function standard.reset(seed)
  pending_seed = seed
end

function maths.randomseed(seed)
  local randomseed = math.randomseed
  -- Given nothing, it would ask the system for a seed.
  randomseed(seed or false)
  pending_seed = nil
end

function maths.random(...)
  if pending_seed then maths.randomseed(pending_seed) end
  local count, low, high = select("#", ...), ...
  if count == 1 then low, high = 1, low end
  if (tonumber(low) or -math.huge) > (tonumber(high) or math.huge) then
    errors.bad_argument(count, "random", "interval is empty")
  end
  return math.random(...)
end

maths.mod = math.fmod

-- LuaJIT's takes a separator too, and would spend seconds on repeating an empty one.
function strings.rep(...)
  if select("#", ...) <= 2 then return string.rep(...) end
  local piece, count = ...
  return string.rep(piece, count)
end

-- Lua 5.1 refuses tables too. LuaJIT would call their __tostring from C, to any depth.
function strings.format(...)
  local values = { ... }
  for position = 2, select("#", ...) do
    if type(values[position]) == "table" then
      errors.bad_argument(position, "format", "string expected, got table")
    end
  end
  limits.check_time()
  return string.format(...)
end

tables.concat = timed(table.concat)
tables.maxn = timed(table.maxn)

function tables.insert(...)
  local list, position, value = ...
  readonly.check_writable(list)
  position = select("#", ...) == 3 and type(list) == "table" and tonumber(position)
  if not position then return table.insert(...) end
  -- A position may be far below zero, and a table of 30 items can have a length of a billion.
  position = bit.tobit((math.modf(position)))
  if #list - position <= MAX_NATIVE_SHIFT then
    limits.check_time()
    return table.insert(list, position, value)
  end
  for index = #list, position, -1 do rawset(list, index + 1, rawget(list, index)) end
  rawset(list, position, value)
end

local function ascending(left, right)
  return left < right
end

-- The hook fires only if each comparison is made in Lua.
function tables.sort(list, before)
  if before ~= nil and type(before) ~= "function" then
    errors.bad_argument(2, "sort", "function expected, got " .. type(before))
  end
  -- A comparison that sorts recurses in C, where nothing guards the stack.
  if debug.getinfo(MAX_DEPTH_FOR_SORT, "") then error("stack overflow") end
  if before == nil then return table.sort(list, ascending) end
  return table.sort(list, function(left, right) return before(left, right) end)
end

return standard
