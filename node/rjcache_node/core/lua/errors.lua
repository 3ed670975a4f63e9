-- Catches errors, except those of a limit, and gives them the script's line as Redis does.

local limits = require "limits"

local getinfo, match, sub = debug.getinfo, string.match, string.sub

local errors = {}

-- The line that the script is on, unless a protected call comes first on the stack.
local function script_line()
  for level = 2, math.huge do
    local frame = getinfo(level, "Slf")
    if not frame or frame.func == xpcall then return nil end
    if frame.source == "@user_script" then return frame.currentline end
  end
end

-- An error in one of these files is reported at the line of the script that called it.
local function relocate(problem)
  if type(problem) ~= "string" then return problem end
  local prefix = match(sub(problem, 1, 20), "^sandbox:%d+: ")
  if not prefix then return problem end
  local line = script_line()
  return (line and "user_script:" .. line .. ": " or "") .. sub(problem, #prefix + 1)
end

local function unless_limit(ok, ...)
  if not ok and limits.behind((...)) then error((...), 0) end
  return ok, ...
end

-- Like pcall.
function errors.try(action, ...)
  return unless_limit(xpcall(action, relocate, ...))
end

-- The text of an error such as redis.call raises, or nil for any other.
function errors.reply_text(problem)
  local text = type(problem) == "table" and rawget(problem, "err")
  return type(text) == "string" and text or nil
end

local failed_line

local function note_line(problem)
  failed_line = script_line()
  return relocate(problem)
end

-- Returns true and the script's result, or false and the text of an error reply.
function errors.run_script(script, sha)
  failed_line = nil
  local ok, result = xpcall(script, note_line)
  if ok then return true, result end
  unless_limit(ok, result)
  local text = errors.reply_text(result)
    or "ERR " .. (type(result) == "table" and "unknown error" or tostring(result))
  return false, text .. " script: " .. sha .. ", on @user_script:" .. (failed_line or 1) .. "."
end

function errors.bad_argument(position, name, reason)
  error("bad argument #" .. position .. " to '" .. name .. "' (" .. reason .. ")")
end

return errors
