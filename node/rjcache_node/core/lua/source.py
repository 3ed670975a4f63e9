"""What is done to a script's text before Lua compiles it."""

import re

_FLAGS = {b"allow-cross-slot-keys", b"allow-oom", b"allow-stale", b"no-cluster", b"no-writes"}
_COMMENT_OR_STRING = re.compile(
    rb"""
      --\[(=*)\[ .*? \]\1\]
    | -- [^\r\n]*
    | \[(=*)\[ .*? \]\2\]
    | " (?:[^"\\]++|\\.)*+ "
    | ' (?:[^'\\]++|\\.)*+ '
    """,
    re.DOTALL | re.VERBOSE,
)
_BLOCK_WORD = re.compile(rb"\b(?:do|else|elseif|end|function|if|repeat|return|until)\b|\Z")


def split_shebang(source: bytes) -> tuple[set[bytes], bytes]:
    """A script's flags, and its code on the same lines as before. May raise ValueError."""
    if not source.startswith(b"#!"):
        return set(), source
    shebang, newline, code = source.partition(b"\n")
    if not newline:
        raise ValueError("Invalid script shebang")
    engine, *options = shebang.split()
    if engine != b"#!lua":
        raise ValueError(f"Unexpected engine in script shebang: {printable(engine)}")
    flags = []
    for option in options:
        if not option.startswith(b"flags="):
            raise ValueError(f"Unknown lua shebang option: {printable(option)}")
        if names := option.removeprefix(b"flags="):
            flags += names.split(b",")
    for flag in flags:
        if flag not in _FLAGS:
            raise ValueError(f"Unexpected flag in script shebang: {printable(flag)}")
    return set(flags), newline + code


def without_tail_calls(code: bytes) -> bytes:
    """Rewrite each `return f(x)` of valid code as `return __results(f(x))`.

    A tail call makes LuaJIT forget the caller, so an error in `return redis.call(...)` would have
    no line to report.
    """
    bare = _COMMENT_OR_STRING.sub(_blank, code)
    insertions = []
    # A `return` ends where its block does. For each open block: where its returned values start.
    blocks: list[int | None] = [None]
    for found in _BLOCK_WORD.finditer(bare):
        word = found[0]
        if word == b"return":
            blocks[-1] = found.end()
        elif word in (b"do", b"function", b"if", b"repeat"):
            blocks.append(None)
        else:
            if (start := blocks.pop()) is not None:
                values = bare[start : found.start()].rstrip(b"; \t\r\n")
                if values.endswith(b")"):
                    insertions += [(start, b" __results("), (start + len(values), b")")]
            if word in (b"else", b"elseif") or not blocks:
                blocks.append(None)
    pieces, copied = [], 0
    for position, text in sorted(insertions):
        pieces += [code[copied:position], text]
        copied = position
    return b"".join([*pieces, code[copied:]])


def printable(text: bytes) -> str:
    """Fit for the one line of an error reply."""
    return text.replace(b"\r", b" ").replace(b"\n", b" ").decode(errors="replace")


def _blank(found: re.Match[bytes]) -> bytes:
    text = found[0]
    return (b" " if text.startswith(b"--") else b'"') * len(text)
