-- Stops a script that has run for too long, and knows the errors that a script may not catch.

local ffi = require "ffi"

local clock, sethook, running = os.clock, debug.sethook, coroutine.running

local OUT_OF_MEMORY = "not enough memory" -- What LuaJIT raises.
-- Python gets its own copy of each word of a command, though all may be one string in Lua.
local MAX_COMMAND_BYTES = 4 * 1024 * 1024

local limits = {}

-- The CPU clock takes a system call, which can cost as much as a thousand instructions. So it is
-- read only when the wall clock, which takes none, has moved on by a tick.
local TICK_MICROSECONDS = 500
assert(ffi.abi("le"), "the struct below is laid out for little-endian machines")
ffi.cdef "int gettimeofday(void *time, void *zone);"
local gettimeofday = ffi.C.gettimeofday
local wall_time = ffi.new("struct { long seconds; int microseconds; int padding; }")
local last_tick

local deadline = math.huge
local out_of_time = false

function limits.start_clock(seconds)
  deadline = clock() + seconds
end

local function check_time()
  gettimeofday(wall_time, nil)
  local microseconds = wall_time.microseconds
  local tick = microseconds - microseconds % TICK_MICROSECONDS
  -- The hook also fires in the driver, which is no coroutine and must not be stopped.
  if tick == last_tick or not running() then return end
  last_tick = tick
  if clock() > deadline then
    out_of_time = true
    error("out of time", 0)
  end
end
limits.check_time = check_time

function limits.reset(instructions_per_check)
  out_of_time = false
  sethook(check_time, "", instructions_per_check)
end

function limits.check_command(bytes)
  if bytes > MAX_COMMAND_BYTES then error(OUT_OF_MEMORY, 0) end
end

-- The limit that caused this error, if one did.
function limits.behind(problem)
  return out_of_time and "time" or problem == OUT_OF_MEMORY and "memory"
end

return limits
