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

local create, resume = coroutine.create, coroutine.resume

local driver = { start_clock = limits.start_clock }

local thread -- The current script's coroutine.
local answer -- To what it last asked for.

function driver.prepare(bytecode, sha, keys, arguments, protocol, seed, instructions_per_check)
  local script = load(bytecode, nil, "b", environment.globals)
  environment.set_inputs(keys, arguments)
  limits.reset(instructions_per_check)
  redis.reset()
  standard.reset(seed)
  thread = create(function()
    local ok, result = errors.run_script(script, sha)
    return "reply", ok and resp.encode(result, protocol, redis.protocol) or resp.error(result)
  end)
end

local function outcome(ok, event, ...)
  if ok then return event, ... end
  return "limit", limits.behind(event) or error(event)
end

-- Runs the script until it has one of these to return:
--   "command", the version of RESP, the words
--   "sha1", the text
--   "reply", the reply
--   "limit", "time" or "memory"
function driver.resume()
  return outcome(resume(thread, answer))
end

function driver.answer(text)
  answer = text
end

function driver.collect(target_bytes)
  thread, answer = nil, nil
  environment.set_inputs(nil, nil)
  -- A collection only halves LuaJIT's own buffers.
  repeat
    local before = collectgarbage("count")
    collectgarbage()
    local after = collectgarbage("count")
  until after * 1024 < target_bytes / 2 or after >= before
end

return driver
