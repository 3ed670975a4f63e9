-- Work on strings that may be megabytes long. No hook fires inside a native function, so each is
-- given a piece at a time.

local byte, find, gsub, sub = string.byte, string.find, string.gsub, string.sub
local concat, floor, max, min = table.concat, math.floor, math.max, math.min

local PIECE = 1024
local MAX_BYTES_COMPARED = 4 * 1024 * 1024
local MAX_BYTES_SCANNED = 128 * 1024
local CR, LF = byte("\r\n", 1, 2)

local text = {}

-- The string that Lua's own functions would take this value for, or nil.
function text.from(value)
  local kind = type(value)
  return kind == "string" and value or kind == "number" and tostring(value) or nil
end

-- Where the needle first occurs, at or after `start`.
function text.search(subject, needle, start)
  local step = max(1, min(PIECE, floor(MAX_BYTES_COMPARED / #needle)))
  for from = start, #subject - #needle + 1, step do
    local found = find(sub(subject, from, from + step + #needle - 2), needle, 1, true)
    if found then return from + found - 1 end
  end
end

-- The position after a run of characters. `run` is a pattern like "^[abc]*".
function text.skip(subject, run, start)
  if #subject - start < MAX_BYTES_SCANNED then
    local _, last = find(subject, run, start)
    return last + 1
  end
  repeat
    local _, length = find(sub(subject, start, start + PIECE - 1), run)
    start = start + length
  until length < PIECE
  return start
end

-- Like gsub, for a pattern that matches one character.
function text.replace(subject, class, replacement)
  if #subject <= PIECE then return (gsub(subject, class, replacement)) end
  local pieces = {}
  for from = 1, #subject, PIECE do
    pieces[#pieces + 1] = gsub(sub(subject, from, from + PIECE - 1), class, replacement)
  end
  return concat(pieces)
end

-- As much as C would read.
function text.before_nul(subject)
  local nul = find(subject, "\0", 1, true)
  return nul and sub(subject, 1, nul - 1) or subject
end

function text.without_final_newlines(subject)
  local last = #subject
  while byte(subject, last) == CR or byte(subject, last) == LF do last = last - 1 end
  return sub(subject, 1, last)
end

return text
