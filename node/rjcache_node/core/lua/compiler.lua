-- Turns a script into bytecode, in a Lua state of its own where no script runs.

-- An ordinary script of the greatest length takes about half of this. But the time for a chain of
-- `or`, `elseif` or `goto` grows with the square of its length.
local MAX_CPU_SECONDS = 0.010
local PIECE = 1024

-- The compiler asks for the code a piece at a time, and that is the only chance to stop it.
local function timed_reader(code)
  local deadline, copied = os.clock() + MAX_CPU_SECONDS, 0
  return function()
    if os.clock() > deadline then
      error("it went over the limit of " .. MAX_CPU_SECONDS * 1000 .. " ms of CPU time", 0)
    end
    copied = copied + PIECE
    return string.sub(code, copied - PIECE + 1, copied)
  end
end

-- Returns the bytecode, or "" and the reason. The third result is whether the script has a number
-- such as 1LL or 1i, for which the compiler loads ffi. After that this state can no longer tell.
return function(code)
  -- Without the space, LuaJIT would skip a first line that starts with "#".
  local script, problem = load(timed_reader(" " .. code), "@user_script", "t")
  return script and string.dump(script) or "", problem, package.loaded.ffi ~= nil
end
