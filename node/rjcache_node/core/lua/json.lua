-- The `cjson` table of scripts. It is written in Lua so that the limits apply to it.

local errors = require "errors"
local text = require "text"

local byte, char, format = string.byte, string.char, string.format
local match, sub = string.match, string.sub
local concat, floor, skip = table.concat, math.floor, text.skip
local next, rawget, tonumber, type = next, rawget, tonumber, type

local MAX_DEPTH = 1000
local NULL = newproxy()

local json = { null = NULL }

local UNESCAPED = {
  ['"'] = '"', ["\\"] = "\\", ["/"] = "/", b = "\b", f = "\f", n = "\n", r = "\r", t = "\t",
}
local ESCAPED = { ["\127"] = "\\u007f" }
for code = 0, 31 do ESCAPED[char(code)] = format("\\u%04x", code) end
for letter, character in pairs(UNESCAPED) do ESCAPED[character] = "\\" .. letter end

-- Encoding

local function cannot_encode(value, reason)
  error("Cannot serialise " .. type(value) .. ": " .. reason)
end

local function encode_string(value)
  return '"' .. text.replace(value, '[%c"\\/]', ESCAPED) .. '"'
end

local function encode_number(value)
  if value - value ~= 0 then cannot_encode(value, "must not be NaN or Inf") end
  return format("%.14g", value)
end

-- Zero for a table that is encoded as an object.
local function array_length(value)
  local length, count = 0, 0
  for key in next, value do
    if type(key) ~= "number" or key < 1 or key % 1 ~= 0 then return 0 end
    if key > length then length = key end
    count = count + 1
  end
  if length > 10 and length > 2 * count then cannot_encode(value, "excessively sparse array") end
  return length
end

local function encode_key(key)
  if type(key) == "string" then return encode_string(key) end
  if type(key) == "number" then return '"' .. encode_number(key) .. '"' end
  cannot_encode(key, "table key must be a number or string")
end

local function encode(value, depth)
  local kind = type(value)
  if kind == "string" then return encode_string(value) end
  if kind == "number" then return encode_number(value) end
  if kind == "boolean" then return tostring(value) end
  if value == nil or value == NULL then return "null" end
  if kind ~= "table" then cannot_encode(value, "type not supported") end
  if depth > MAX_DEPTH then error("Cannot serialise, excessive nesting (" .. depth .. ")") end

  local items, length = {}, array_length(value)
  if length > 0 then
    for index = 1, length do items[index] = encode(rawget(value, index), depth + 1) end
    return "[" .. concat(items, ",") .. "]"
  end
  for key, item in next, value do
    items[#items + 1] = encode_key(key) .. ":" .. encode(item, depth + 1)
  end
  return "{" .. concat(items, ",") .. "}"
end

function json.encode(...)
  if select("#", ...) ~= 1 then errors.bad_argument(1, "encode", "expected 1 argument") end
  return encode(..., 1)
end

-- Decoding. A scanner takes the document and a token's position. It returns the token's kind as
-- errors name it, its value, and the position after it. For a token that is not valid, the kind is
-- what is wrong with it and the value is where.

local function utf8(code)
  if code < 0x80 then return char(code) end
  local tail, room = "", 0x40
  repeat
    tail, code, room = char(0x80 + code % 0x40) .. tail, floor(code / 0x40), room / 2
  until code < room
  return char(0x100 - 2 * room + code) .. tail
end

local function utf16_unit(document, at)
  local digits = match(sub(document, at, at + 5), "^\\u(%x%x%x%x)")
  return digits and tonumber(digits, 16)
end

-- The character that a "\u" escape stands for and the position after it, or nil.
local function unicode_escape(document, at)
  local high = utf16_unit(document, at)
  if not high then return nil end
  if high < 0xd800 or high > 0xdfff then return utf8(high), at + 6 end
  local low = utf16_unit(document, at + 6)
  if high < 0xdc00 and low and low >= 0xdc00 and low <= 0xdfff then
    return utf8(0x10000 + (high - 0xd800) * 0x400 + low - 0xdc00), at + 12
  end
end

local function scan_string(document, at)
  local pieces
  at = at + 1
  while true do
    local stop = skip(document, '^[^"\\%z]*', at)
    local piece, stopper = sub(document, at, stop - 1), sub(document, stop, stop)
    if stopper == '"' then
      return "T_STRING", pieces and concat(pieces) .. piece or piece, stop + 1
    end
    if stopper ~= "\\" then return "unexpected end of string", stop end
    local letter = sub(document, stop + 1, stop + 1)
    local character, after = UNESCAPED[letter], stop + 2
    if letter == "u" then character, after = unicode_escape(document, stop) end
    if not character then
      return letter == "u" and "invalid unicode escape code" or "invalid escape code", stop
    end
    pieces, at = pieces or {}, after
    pieces[#pieces + 1] = piece .. character
  end
end

-- As C reads numbers: the longest start that is one, be it hexadecimal, "inf" or "nan".
local function scan_number(document, at)
  local longest = sub(document, at, skip(document, "^[%w.+-]*", at) - 1)
  for length = #longest, 1, -1 do
    local number = tonumber(sub(longest, 1, length))
    if number then return "T_NUMBER", number, at + length end
  end
  return match(longest, "^[%d+-]") and "invalid number" or "invalid token", at
end

local function word_scanner(word, kind, value, otherwise)
  return function(document, at)
    if sub(document, at, at + #word - 1) == word then return kind, value, at + #word end
    if otherwise then return otherwise(document, at) end
    return "invalid token", at
  end
end

local scanners = {
  [byte('"')] = scan_string,
  [byte("t")] = word_scanner("true", "T_BOOLEAN", true),
  [byte("f")] = word_scanner("false", "T_BOOLEAN", false),
  [byte("n")] = word_scanner("null", "T_NULL", NULL, scan_number),
}
for first in string.gmatch("0123456789+-iIN", ".") do scanners[byte(first)] = scan_number end

local PUNCTUATION = {
  [byte("{")] = "T_OBJ_BEGIN", [byte("}")] = "T_OBJ_END",
  [byte("[")] = "T_ARR_BEGIN", [byte("]")] = "T_ARR_END",
  [byte(":")] = "T_COLON", [byte(",")] = "T_COMMA",
  [0] = "T_END",
}
local IS_SPACE = {}
for space in string.gmatch(" \t\r\n", ".") do IS_SPACE[byte(space)] = true end
local IS_SCALAR = { T_STRING = true, T_NUMBER = true, T_BOOLEAN = true, T_NULL = true }

local function decode(document)
  -- The current token.
  local kind, value, start
  local after = 1

  local function advance()
    start = after
    local first = byte(document, start) or 0
    if IS_SPACE[first] then
      start = skip(document, "^[ \t\r\n]*", start)
      first = byte(document, start) or 0
    end
    kind, after = PUNCTUATION[first], start + 1
    if kind then return end
    kind = "invalid token"
    if not scanners[first] then return end
    kind, value, after = scanners[first](document, start)
    if not after then start = value end
  end

  local function expected(what)
    error("Expected " .. what .. " but found " .. kind .. " at character " .. start)
  end

  -- Reads the value that starts at the current token, and stops on its last token.
  local function read(depth)
    if IS_SCALAR[kind] then return value end
    local is_object = kind == "T_OBJ_BEGIN"
    if not is_object and kind ~= "T_ARR_BEGIN" then expected("value") end
    if depth > MAX_DEPTH then
      error("Found too many nested data structures (" .. depth .. ") at character " .. start)
    end
    local items, closer = {}, is_object and "T_OBJ_END" or "T_ARR_END"
    advance()
    if kind == closer then return items end
    for index = 1, math.huge do
      local key = index
      if is_object then
        if kind ~= "T_STRING" then expected("object key string") end
        key = value
        advance()
        if kind ~= "T_COLON" then expected("colon") end
        advance()
      end
      items[key] = read(depth + 1)
      advance()
      if kind == closer then return items end
      if kind ~= "T_COMMA" then
        expected(is_object and "comma or object end" or "comma or array end")
      end
      advance()
    end
  end

  advance()
  local result = read(1)
  advance()
  if kind ~= "T_END" then expected("the end") end
  return result
end

function json.decode(...)
  if select("#", ...) ~= 1 then errors.bad_argument(1, "decode", "expected 1 argument") end
  local document = text.from(...)
    or errors.bad_argument(1, "decode", "string expected, got " .. type(...))
  if #document >= 2 and (byte(document, 1) == 0 or byte(document, 2) == 0) then
    error("JSON parser does not support UTF-16 or UTF-32")
  end
  return decode(document)
end

return json
