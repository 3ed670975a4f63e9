-- The `redis` table of scripts.

local limits = require "limits"
local resp = require "resp"
local text = require "text"

local format, sub, yield = string.format, string.sub, coroutine.yield
local select, type, unpack = select, type, unpack

local library = {
  REDIS_VERSION = "7.0.0",
  REDIS_VERSION_NUM = 0x070000,
  LOG_DEBUG = 0,
  LOG_VERBOSE = 1,
  LOG_NOTICE = 2,
  LOG_WARNING = 3,
  REPL_NONE = 0,
  REPL_AOF = 1,
  REPL_REPLICA = 2,
  REPL_SLAVE = 2,
  REPL_ALL = 3,
}
local redis = { library = library, protocol = 2 }

function redis.reset()
  redis.protocol = 2
end

local function failure(message)
  return { err = "ERR " .. message }
end

local function ask(...)
  return resp.decode(limits.catch_up(yield("command", redis.protocol, ...)))
end

-- Returns the reply, and whether it is an error.
local function send(...)
  local count, bytes = select("#", ...), 0
  local name, key = ...
  -- The commonest form needs no table.
  if count == 2 and type(name) == "string" and type(key) == "string" then
    limits.check_command(#name + #key)
    return ask(name, key)
  end
  if count == 0 then
    return failure("Please specify at least one argument for this redis lib call"), true
  end
  local words = { ... }
  for index = 1, count do
    local kind = type(words[index])
    if kind == "number" then
      words[index] = format("%.17g", words[index])
    elseif kind ~= "string" then
      return failure("Lua redis lib command arguments must be strings or integers"), true
    end
    bytes = bytes + #words[index]
  end
  limits.check_command(bytes)
  return ask(unpack(words))
end

function library.call(...)
  local reply, failed = send(...)
  if failed then error(reply) end
  return reply
end

function library.pcall(...)
  return (send(...))
end

function library.sha1hex(...)
  if select("#", ...) ~= 1 then error(failure("wrong number of arguments")) end
  limits.check_time()
  return yield("sha1", text.from(...) or "")
end

local function is_one_string(...)
  return select("#", ...) == 1 and type(...) == "string"
end

function library.error_reply(...)
  if not is_one_string(...) then return failure("wrong number or type of arguments") end
  local message = text.before_nul(...)
  return resp.error_table(sub(message, 1, 1) == "-" and sub(message, 2) or message)
end

function library.status_reply(...)
  if not is_one_string(...) then return failure("wrong number or type of arguments") end
  return { ok = ... }
end

local function to_integer(value)
  return (math.modf(tonumber(value) or 0))
end

function library.setresp(...)
  if select("#", ...) ~= 1 then error(failure("redis.setresp() requires one argument.")) end
  local version = to_integer(...)
  if version ~= 2 and version ~= 3 then error(failure("RESP version must be 2 or 3.")) end
  redis.protocol = version
end

-- The rest check their arguments, and have no effect.

function library.replicate_commands()
  return true
end

function library.set_repl(...)
  if select("#", ...) ~= 1 then error(failure("redis.set_repl() requires two arguments.")) end
  local flags = to_integer(...)
  if flags < library.REPL_NONE or flags > library.REPL_ALL then
    error(failure("Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE."))
  end
end

function library.log(level, ...)
  if select("#", ...) == 0 then error(failure("redis.log() requires two arguments or more.")) end
  if not tonumber(level) then error(failure("First argument must be a number (log level).")) end
  level = to_integer(level)
  if level < library.LOG_DEBUG or level > library.LOG_WARNING then
    error(failure("Invalid debug level."))
  end
end

return redis
