-- Converts between RESP and Lua values, by Redis's rules.

local text = require "text"

local byte, find, format, sub = string.byte, string.find, string.format, string.sub
local concat, next, rawget, tonumber, type = table.concat, next, rawget, tonumber, type

local MAX_DEPTH = 1000
local INTEGER, BULK, ERROR = byte(":$-", 1, 3)

local resp = {}

-- An error as scripts see it. Its first word is its code, and a lone word is given one.
function resp.error_table(message)
  local space = find(message, " ", 1, true)
  local code = space and sub(message, 1, space) or "ERR "
  local start = text.skip(message, "^[\r\n]*", (space or 0) + 1)
  return { err = code .. text.without_final_newlines(sub(message, start)) }
end

-- Each reader takes the reply, the rest of a value's first line, and the position after that line.
-- It returns the value, and the position after it.
local readers = {}

local function read(reply, at)
  local line_end = find(reply, "\r", at, true)
  return readers[sub(reply, at, at)](reply, sub(reply, at + 1, line_end - 1), line_end + 2)
end

readers["+"] = function(_, line, at) return { ok = line }, at end
readers["-"] = function(_, line, at) return resp.error_table(line), at end
readers[":"] = function(_, line, at) return tonumber(line), at end
readers["_"] = function(_, _, at) return nil, at end
readers["#"] = function(_, line, at) return line == "t", at end
readers[","] = function(_, line, at) return { double = tonumber(line) }, at end
readers["("] = function(_, line, at) return { big_number = line }, at end

readers["$"] = function(reply, length, at)
  if length == "-1" then return false, at end
  local after = at + length
  return sub(reply, at, after - 1), after + 2
end

readers["="] = function(reply, length, at)
  local body, after = readers["$"](reply, length, at)
  return { verbatim_string = { format = sub(body, 1, 3), string = sub(body, 5) } }, after
end

readers["*"] = function(reply, count, at)
  if count == "-1" then return false, at end
  local items = {}
  for index = 1, tonumber(count) do items[index], at = read(reply, at) end
  return items, at
end

readers["%"] = function(reply, count, at)
  local map, key = {}, nil
  for _ = 1, tonumber(count) do
    key, at = read(reply, at)
    map[key], at = read(reply, at)
  end
  return { map = map }, at
end

readers["~"] = function(reply, count, at)
  local set, member = {}, nil
  for _ = 1, tonumber(count) do
    member, at = read(reply, at)
    set[member] = true
  end
  return { set = set }, at
end

-- Returns the value, and whether the reply is an error.
function resp.decode(reply)
  local kind = byte(reply)
  -- Most replies are one of these two, and where such a one ends need not be looked for.
  if kind == INTEGER then return tonumber(sub(reply, 2, -3)), false end
  if kind == BULK and reply ~= "$-1\r\n" then
    return sub(reply, find(reply, "\n", 1, true) + 1, -3), false
  end
  return read(reply, 1), kind == ERROR
end

local function one_line(message)
  return text.replace(message, "[\r\n]", " ")
end

function resp.error(message)
  return "-" .. one_line(text.without_final_newlines(text.before_nul(message))) .. "\r\n"
end

local function bulk(body)
  return "$" .. #body .. "\r\n" .. body .. "\r\n"
end

local function scalar(value, protocol, script_protocol)
  local kind = type(value)
  if kind == "string" then return bulk(value) end
  if kind == "number" then
    -- What does not fit becomes the lowest integer, as in Redis on x86.
    return format(":%d\r\n", value > -2 ^ 63 and value < 2 ^ 63 and value or -2 ^ 63)
  end
  if kind == "boolean" and script_protocol == 3 then
    if protocol == 3 then return value and "#t\r\n" or "#f\r\n" end
    return value and ":1\r\n" or ":0\r\n"
  end
  if value == true then return ":1\r\n" end
  return protocol == 3 and "_\r\n" or "$-1\r\n"
end

local function field(container, name, kind)
  local value = rawget(container, name)
  return type(value) == kind and value
end

-- The reply for a table that stands for a single value, or nil.
local function tagged_scalar(value, protocol)
  local message = field(value, "err", "string")
  if message then return resp.error(message) end
  local status = field(value, "ok", "string")
  if status then return "+" .. one_line(text.before_nul(status)) .. "\r\n" end
  local double = field(value, "double", "number")
  if double then
    local digits = format("%.17g", double)
    return protocol == 3 and "," .. digits .. "\r\n" or bulk(digits)
  end
  local big_number = field(value, "big_number", "string")
  if big_number then
    local digits = one_line(big_number)
    return protocol == 3 and "(" .. digits .. "\r\n" or bulk(digits)
  end
  local verbatim = field(value, "verbatim_string", "table")
  local body = verbatim and field(verbatim, "string", "string")
  if body and field(verbatim, "format", "string") then
    if protocol == 2 then return bulk(body) end
    local label = sub(text.before_nul(verbatim.format) .. "   ", 1, 3)
    return "=" .. #body + 4 .. "\r\n" .. label .. ":" .. body .. "\r\n"
  end
end

local function encode_table(root, protocol, script_protocol)
  local pieces, length = {}, 0

  local function write(value, depth)
    length = length + 1
    local slot = length
    if type(value) ~= "table" then
      pieces[slot] = scalar(value, protocol, script_protocol)
      return
    end
    pieces[slot] = depth > MAX_DEPTH and resp.error("ERR reached lua stack limit")
      or tagged_scalar(value, protocol) or false
    if pieces[slot] then return end

    local map, set = field(value, "map", "table"), field(value, "set", "table")
    local marker, count = "*", 0
    if map or set then
      for key, item in next, map or set do
        count = count + 1
        write(key, depth + 1)
        if map then write(item, depth + 1) end
      end
      if protocol == 3 then
        marker = map and "%" or "~"
      elseif map then
        count = 2 * count
      end
    else
      while rawget(value, count + 1) ~= nil do
        count = count + 1
        write(value[count], depth + 1)
      end
    end
    pieces[slot] = marker .. count .. "\r\n"
  end

  write(root, 1)
  return concat(pieces)
end

-- `protocol` is the client's version of RESP, and `script_protocol` the one that the script set.
function resp.encode(value, protocol, script_protocol)
  return (type(value) == "table" and encode_table or scalar)(value, protocol, script_protocol)
end

return resp
