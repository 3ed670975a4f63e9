-- Views of tables that all scripts share, so that none can leave anything for the next.

local readonly = {}

-- By view, the table that it shows. A view itself is empty, so every assignment is seen.
local contents = {}
readonly.contents = contents

local MESSAGE = "Attempt to modify a readonly table"

local function refuse()
  error(MESSAGE)
end

function readonly.view(shown)
  local view = setmetatable({}, { __index = shown, __newindex = refuse, __metatable = false })
  contents[view] = shown
  return view
end

-- For the functions that write without regard to metatables.
function readonly.check_writable(target)
  if contents[target] then error(MESSAGE, 0) end
end

return readonly
