-- What sandbox.py calls. Whatever a script can make slow or large happens inside its coroutine,
-- where the limits apply.

-- Hooks do not fire in machine code.
jit.off()
python, package.loaded.python = nil, nil

local environment = require "environment"
local errors = require "errors"
local limits = require "limits"
local redis = require "redis"
local resp = require "resp"
local standard = require "standard"

local create, resume, yield = coroutine.create, coroutine.resume, coroutine.yield

local driver = {}

-- By bytecode, until the next collection. A script's function holds no state between runs.
local loaded = setmetatable({}, { __mode = "v" })
-- The coroutine that runs scripts. It is used again unless a script was left unfinished in it.
local thread
local is_idle = false

local function run_scripts(script, sha, protocol)
  local ok, result = errors.run_script(script, sha)
  local reply = ok and resp.encode(result, protocol, redis.protocol) or resp.error(result)
  result = nil
  return run_scripts(yield("reply", reply))
end

local function outcome(ok, event, ...)
  is_idle = ok and event == "reply"
  if ok then return event, ... end
  return "limit", limits.behind(event) or error(event)
end

-- This and `resume` run the script until it has one of these to return:
--   "command", the version of RESP, the words
--   "sha1", the text
--   "reply", the reply
--   "limit", "time" or "memory"
-- `seconds` is nil if the script is being tried again, as its time then goes on.
function driver.start(bytecode, sha, protocol, seed, seconds, instructions_per_check, keys, ...)
  if seconds then limits.start_clock(seconds) end
  local script = loaded[bytecode] or load(bytecode, nil, "b", environment.globals)
  loaded[bytecode] = script
  if type(keys) == "table" then
    environment.set_inputs(keys, ...)
  else
    -- One key or none, and the arguments one by one.
    environment.set_inputs({ keys }, { ... })
  end
  limits.reset(instructions_per_check)
  redis.reset()
  standard.reset(seed)
  thread, is_idle = is_idle and thread or create(run_scripts), false
  return outcome(resume(thread, script, sha, protocol))
end

function driver.resume(answer)
  return outcome(resume(thread, answer))
end

function driver.collect(target_bytes)
  thread, is_idle = nil, false
  environment.set_inputs(nil, nil)
  -- A collection only halves LuaJIT's own buffers.
  repeat
    local before = collectgarbage("count")
    collectgarbage()
    local after = collectgarbage("count")
  until after * 1024 < target_bytes / 2 or after >= before
end

return driver
