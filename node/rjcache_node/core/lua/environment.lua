-- All that a script can reach. What is not named here does not exist for it.

local json = require "json"
local patterns = require "patterns"
local readonly = require "readonly"
local redis = require "redis"
local standard = require "standard"
local text = require "text"

-- A table of the named members of one of LuaJIT's own, and of all those of the replacements.
local function library(native, names, ...)
  local members = {}
  for name in string.gmatch(names, "%S+") do members[name] = assert(native[name], name) end
  for _, replacements in ipairs({ ... }) do
    for name, member in pairs(replacements) do members[name] = member end
  end
  return members
end

local strings = library(string, "byte char len lower reverse sub upper", standard.string, patterns)

local globals = library(_G, [[
  _VERSION error gcinfo getmetatable ipairs next pairs rawequal select tonumber type unpack
]], standard.base)
globals.bit = readonly.view(library(bit, [[
  arshift band bnot bor bswap bxor lshift rol ror rshift tobit tohex
]]))
globals.math = readonly.view(library(math, [[
  abs acos asin atan atan2 ceil cos cosh deg exp floor fmod frexp huge ldexp log log10 max min modf
  pi pow rad sin sinh sqrt tan tanh
]], standard.math))
-- LuaJIT has these four as Lua code, so the hook fires in them.
globals.table = readonly.view(library(table, "foreach foreachi getn remove", standard.table))
globals.string = readonly.view(strings)
globals.cjson = readonly.view(json)
globals.redis = readonly.view(redis.library)
globals._G = readonly.view(globals)

-- source.py wraps tail calls in this.
function globals.__results(...)
  return ...
end

setmetatable(globals, {
  __index = function(_, key)
    local name = text.from(key)
    if not name then
      error("Second argument to luaProtectedTableError must be a string or number")
    end
    error("Script attempted to access nonexistent global variable '" .. name .. "'")
  end,
})

-- Or `(""):find()` would be the native function.
debug.setmetatable("", {
  __index = strings,
  __metatable = readonly.view({ __index = globals.string }),
})

local environment = { globals = globals._G }

function environment.set_inputs(keys, arguments)
  globals.KEYS, globals.ARGV = keys, arguments
end

return environment
