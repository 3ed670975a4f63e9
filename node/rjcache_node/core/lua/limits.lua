-- Stops a script that has run for too long, and knows the errors that a script may not catch.

local ffi = require "ffi"

local clock, sethook, running = os.clock, debug.sethook, coroutine.running

local OUT_OF_MEMORY = "not enough memory" -- What LuaJIT raises.
-- Python gets its own copy of each word of a command, though all may be one string in Lua.
local MAX_COMMAND_BYTES = 4 * 1024 * 1024

local limits = {}

-- The CPU clock takes a system call, which costs as much as a short script. So it is read only each
-- time that the wall clock, which takes none, has moved on by a tick.
local TICK = 0.0005
assert(ffi.abi("le"), "the struct below is laid out for little-endian machines")
ffi.cdef "int gettimeofday(void *time, void *zone);"
local gettimeofday = ffi.C.gettimeofday
local timeval = ffi.new("struct { long seconds; int microseconds; int padding; }")
local MICROSECONDS = 1000000

local allowed, last_tick
-- By the CPU clock. It is unset until the first tick, which most scripts never reach.
local deadline
local out_of_time = false
local hook_count
local is_check_owed = false

function limits.start_clock(seconds)
  gettimeofday(timeval, nil)
  allowed, last_tick, deadline = seconds, timeval.microseconds, nil
end

local function check_time()
  gettimeofday(timeval, nil)
  local time = timeval.microseconds
  local elapsed = (time - last_tick) % MICROSECONDS / MICROSECONDS
  if elapsed < TICK then return end
  -- The hook also fires in the driver, which is no coroutine and must not be stopped.
  is_check_owed = not running()
  if is_check_owed then return end
  last_tick = time
  -- The process may have been waiting for a core until now, so some time is always left.
  deadline = deadline or clock() + math.max(allowed - elapsed, allowed / 4)
  if clock() > deadline then
    out_of_time = true
    error("out of time", 0)
  end
end
limits.check_time = check_time

-- For a script that comes back from the driver. A loop of just the right length would otherwise
-- have every hook fire there, and never be stopped.
function limits.catch_up(...)
  if is_check_owed then check_time() end
  return ...
end

function limits.reset(instructions_per_check)
  out_of_time = false
  if instructions_per_check ~= hook_count then
    hook_count = instructions_per_check
    sethook(check_time, "", hook_count)
  end
end

function limits.check_command(bytes)
  if bytes > MAX_COMMAND_BYTES then error(OUT_OF_MEMORY, 0) end
end

-- The limit that caused this error, if one did.
function limits.behind(problem)
  return out_of_time and "time" or problem == OUT_OF_MEMORY and "memory"
end

return limits
