"""Commands whose order or choice of members Redis leaves open, and what can still be compared."""

# Runs its arguments as a command on its key.
_CALL = b"redis.setresp(tonumber(ARGV[1])) return redis.call(ARGV[2], KEYS[1], unpack(ARGV, 3))"
_CHOOSES_FROM = {
    b"SPOP": "set",
    b"SRANDMEMBER": "set",
    b"HRANDFIELD": "hash",
    b"ZRANDMEMBER": "zset",
}
_SORTS = (b"SORT", b"SORT_RO")
_FOLLOWED_BY = {
    b"SPOP": [b"SCARD", b"PTTL", b"DEL"],
    # Redis leaves a sorted set in its large form, however small it is.
    b"SORT": [b"DEL"],
    b"SORT_RO": [b"DEL"],
}

# Each of these takes a reply in a script, and gives something that has no choice or order in it.
_SHAPE = """function(r)
  if type(r) ~= 'table' then return type(r) end
  if r.err then return r end
  local size = 0 for _ in pairs(r.set or r) do size = size + 1 end
  return {size, type(r.set), type(r[1]), type(r[2])}
end"""
_SORTED = """function(r)
  if type(r) ~= 'table' or r.err then return r end
  local all = {}
  for k, v in pairs(r.set or r.map or r) do
    all[#all + 1] = (r.set or r.map) and k .. '=' .. tostring(v) or v
  end
  table.sort(all)
  return {type(r.set), type(r.map), all}
end"""
_SETTLED_BY = {
    "SMEMBERS": _SORTED,
    "HGETALL": f"function(r) return type(r) == 'table' and r.map and ({_SORTED})(r) or r end",
    "SSCAN": f"""function(r)
  return type(r) == 'table' and r[2] and {{r[1], ({_SORTED})(r[2])}} or r
end""",
    "SRANDMEMBER": _SHAPE,
    "HRANDFIELD": _SHAPE,
    "ZRANDMEMBER": _SHAPE,
    # It puts back what was taken.
    "SPOP": f"""function(r)
  if type(r) == 'string' and redis.pcall('type', KEYS[1]).ok == 'set' and not r:find('^ERR') then
    redis.call('sadd', KEYS[1], r)
  elseif type(r) == 'table' and not r.err then
    for k, v in pairs(r.set or r) do redis.call('sadd', KEYS[1], r.set and k or v) end
  end
  return ({_SHAPE})(r)
end""",
}


def read_whole(type_, key):
    return {
        "string": [b"GET", key],
        "hash": [b"HGETALL", key],
        "set": [b"SMEMBERS", key],
        "zset": [b"ZRANGE", key, b"0", b"-1", b"WITHSCORES"],
        "list": [b"LRANGE", key, b"0", b"-1"],
    }[type_]


def prepared(command):
    """With what must come before it. For one that chooses, that is a read of its choices."""
    name, *arguments = carried_out(command)
    if is_a_choice(name.upper()) and arguments:
        return [read_whole(_CHOOSES_FROM[name.upper()], arguments[0]), command]
    if name.upper() in _SORTS and arguments:
        # Redis's SORT fails on an `errno` left by an earlier command, or by reading a tiny score
        # as it changes a sorted set's form. So change the form, and clear it with a bad cursor.
        sort_nothing = [b"SORT_RO", arguments[0], b"BY", b"nothing", b"LIMIT", b"0", b"0"]
        return [sort_nothing, [b"SSCAN", arguments[0], b"x"], command]
    return [command]


def in_step(command):
    """With what must come before it and after it, for both servers to hold the same again."""
    after = _FOLLOWED_BY.get(command[0].upper(), [])
    return [*prepared(command), *([name, key] for key in command[1:2] for name in after)]


def in_a_script(command, protocol):
    name, key, *arguments = command
    return [b"EVAL", _CALL, b"1", key, b"%d" % protocol, name, *arguments]


def carried_out(command):
    """Undoes `in_a_script`."""
    return [command[5], command[3], *command[6:]] if command[1:2] == [_CALL] else command


def in_step_in_lua(name, statement, variable):
    """As `in_step`, for a script's statement that calls the command and sets the variable."""
    if name.encode() in _SORTS:
        # A script may be unable to delete a sorted set afterwards.
        unless_sorted = "if redis.call('type', KEYS[1]).ok == 'zset' then return end"
        return f"{unless_sorted} redis.pcall('sscan', KEYS[1], 'x') {statement}"
    if name not in _SETTLED_BY:
        return statement
    return f"{statement} {variable} = ({' '.join(_SETTLED_BY[name].split())})({variable});"


def is_a_choice(name):
    return name in _CHOOSES_FROM


def could_be_chosen(command, ours, theirs, among):
    if theirs.kind not in b"$*~" or _shape(ours) != _shape(theirs):
        return False
    rows = among.rows(1 if _CHOOSES_FROM[command[0].upper()] == "set" else 2)
    # WITHVALUES or WITHSCORES is the fourth word.
    width = 2 if len(command) == 4 else 1
    chosen = ours.rows(width)
    may_repeat = len(command) > 2 and command[2].startswith(b"-")
    return set(chosen) <= {row[:width] for row in rows} and (
        may_repeat or len(set(chosen)) == len(chosen)
    )


def is_in_any_order(name, has_been_large):
    return name == b"SMEMBERS" or (has_been_large and name in (b"HGETALL", b"HKEYS", b"HVALS"))


def in_order(name, reply):
    width = 2 if name == b"HGETALL" else 1
    return reply._replace(items=sorted(zip(*[iter(reply.items)] * width, strict=True)))


def without_minus_zero(reply):
    """Redis keeps the sign of a zero score only in its large form, which it never leaves."""
    if reply.head == b",-0":
        return reply._replace(head=b",0")
    if reply.body == b"-0":
        return reply._replace(head=b"$1", body=b"0")
    return reply._replace(items=tuple(map(without_minus_zero, reply.items)))


def _shape(reply):
    if reply.kind in b"$," and reply.head != b"$-1":
        return reply.kind
    return reply.head, [_shape(item) for item in reply.items]
