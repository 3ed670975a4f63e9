"""MULTI and WATCH. All of one key's commands in a transaction are one atomic run."""

from collections.abc import Callable, Generator, Iterable, Iterator
from typing import cast

from rjcache._core.limits import BATCH_KEYS
from rjcache._core.sizes import format_size
from rjcache_node.core.commands.arguments import Words
from rjcache_node.core.commands.command import Command, Scope
from rjcache_node.core.commands.runs import MOST_COMMANDS
from rjcache_node.core.commands.table import BEGIN_WATCH, CHECK_WATCH, COMMANDS
from rjcache_node.core.resp import replies
from rjcache_node.core.resp.replies import OK, Refusal
from rjcache_node.core.scripts.library import Library
from rjcache_node.redis.commands import many_keys, scripts
from rjcache_node.redis.run import Run
from rjcache_node.redis.session import Session, Watch
from rjcache_node.redis.steps import InRun, OnKey, Step, Steps, are_steps
from rjcache_node.redis.totals import Total

# It plans a command as if there were no transaction.
Planner = Callable[[Session, Command, Words], Step | Steps]
_Queued = list[tuple[Command, Words]]

_GET, _SELECT, _HELLO = (COMMANDS[name] for name in (b"GET", b"SELECT", b"HELLO"))
# In one run. Each EVALSHA counts as its script, which is what the home is sent.
_MOST_SCRIPT_SIZE = 4 * 2**20
_TOO_LARGE = Refusal(
    f"in a transaction, one key may have {MOST_COMMANDS:,} commands and "
    f"{format_size(_MOST_SCRIPT_SIZE)} of scripts; nothing was changed"
)
_ONE_WATCHED_KEY = "WATCH takes one key, and its transaction may use no other"


def multi(session: Session, words: Words) -> bytes:
    if session.queued is not None:
        raise Refusal("MULTI calls can not be nested")
    session.queued, session.doom = [], ""
    return OK


def discard(session: Session, words: Words) -> bytes:
    _end_transaction(session, "DISCARD")
    return OK


def watch(session: Session, words: Words) -> Step | Steps:
    if session.queued is not None:
        raise Refusal("WATCH inside MULTI is not allowed")
    # Whatever goes wrong from here on fails the transaction too, for a client that carries on.
    before, session.watch = session.watch, Watch(b"", None)
    key = session.key(words[1])
    if words.count(words[1]) - (words[0] == words[1]) < len(words) - 1 or (
        before and before.key not in (key, b"")
    ):
        raise session.refuse("WATCH of several keys", _ONE_WATCHED_KEY)
    if before is None:
        return _begin_watch(session, key)
    session.watch = before
    return OK


def unwatch(session: Session, words: Words) -> bytes:
    session.watch = None
    return OK


def exec_(session: Session, plan: Planner) -> Steps:
    watched = session.watch
    queued = _end_transaction(session, "EXEC")
    if session.doom:
        raise Refusal(f"Transaction discarded because {session.doom}", "EXECABORT")
    if watched is None:
        return _carry_out(session, plan, queued)
    if watched.token is None:
        raise Refusal("Transaction discarded because WATCH failed", "EXECABORT")
    return _carry_out_if_untouched(session, plan, queued, watched.key, watched.token)


def _end_transaction(session: Session, name: str) -> _Queued:
    if (queued := session.queued) is None:
        raise Refusal(f"{name} without MULTI")
    session.queued = session.watch = None
    return queued


def _begin_watch(session: Session, key: bytes) -> Steps:
    answer = Total(BEGIN_WATCH)
    # In one run with a write that came before it, the watch would end as that was committed.
    yield None
    yield OnKey(key, BEGIN_WATCH, [BEGIN_WATCH.name], answer)
    yield None
    if answer.last.startswith(b":"):
        session.watch = Watch(key, answer.last[1:].rstrip())
    yield OK if answer.last.startswith(b":") else answer.last


def _carry_out(session: Session, plan: Planner, queued: _Queued) -> Steps:
    yield replies.array_header(len(queued))
    grouping = _Grouping(session, plan)
    for command, words in queued:
        if _divides(command):
            yield from grouping.steps()
            yield from _as_steps(plan(session, command, words))
            grouping = _Grouping(session, plan)
        else:
            yield from grouping.add(command, words)
    yield from grouping.steps()


def _carry_out_if_untouched(
    session: Session, plan: Planner, queued: _Queued, key: bytes, token: bytes
) -> Steps:
    grouping, verdict = _Grouping(session, plan), Total(CHECK_WATCH)
    check = grouping.join(key, CHECK_WATCH, [CHECK_WATCH.name, token], verdict)
    for command, words in queued:
        if not (is_refused := _divides(command) or command is _SELECT):
            yield from grouping.add(command, words)
        if is_refused or len(grouping.runs) > 1:
            cause = f"Transaction discarded because {_ONE_WATCHED_KEY}"
            yield session.refuse("WATCH with another key", cause, "EXECABORT").reply
            return
    grouping.close()
    yield check
    yield None
    if verdict.last != OK:
        yield verdict.last
        return
    yield replies.array_header(len(queued))
    yield from grouping.steps()


def _divides(command: Command) -> bool:
    """Whether what comes after it cannot be sent before it, and so makes runs of its own."""
    return command.scope is Scope.CLUSTER or command is _HELLO


def _as_steps(planned: Step | Steps) -> Iterable[Step]:
    return planned if are_steps(planned) else [cast(Step, planned)]


class _Grouping:
    """Some of a transaction's commands, sorted into runs before any of them is carried out."""

    def __init__(self, session: Session, plan: Planner) -> None:
        self._session = session
        self._plan = plan
        self.runs: dict[bytes, Run] = {}
        self._too_large: set[Run] = set()
        # Those of its EVALs. The node keeps them only if the transaction goes ahead.
        self._scripts = Library()
        # Steps, and commands that need no home. Those are planned only when their turn comes.
        self._planned: list[Step | tuple[Command, Words]] = []

    def add(self, command: Command, words: Words) -> Generator[Step, None, None]:
        """It yields only steps that have no reply, and that it must wait for."""
        session, planned = self._session, self._planned
        try:
            if command.scope is Scope.SCRIPT:
                if fetching := scripts.fetch_for(session, command, words):
                    yield fetching
                step = scripts.step_for(session, command, words, self._scripts)
                is_on_key = isinstance(step, OnKey)
                planned.append(self.join(step.key, step.command, step.words) if is_on_key else step)  # type: ignore[union-attr]
                # It may have been compiled just now.
                yield None
            elif command.scope is Scope.KEYS:
                yield from self._add_each(command, words)
            elif command.scope is Scope.KEY:
                planned.append(self.join(session.key(words[command.first_key]), command, words))
            elif command is _SELECT:
                planned.extend(_as_steps(self._plan(session, command, words)))
            else:
                planned.append((command, words))
        except Refusal as refusal:
            planned.append(refusal.reply)
        if len(planned) % BATCH_KEYS == 0:
            yield None

    def join(self, key: bytes, command: Command, words: Words, total: Total | None = None) -> InRun:
        if key not in self.runs:
            self.runs[key] = Run(key, self._session.protocol, True)
        run = self.runs[key]
        run.add(command, words)
        if run.count_left() > MOST_COMMANDS or run.script_size > _MOST_SCRIPT_SIZE:
            self._too_large.add(run)
        return InRun(run, total)

    def close(self) -> None:
        """No command will be added."""
        for run in self._too_large:
            run.fail(_TOO_LARGE, None, run.count_left())
        self._too_large.clear()

    def steps(self) -> Iterator[Step]:
        self.close()
        for source in self._scripts.evaluated.values():
            self._session.host.node.scripts.library.keep(source, is_loaded=False)
        for count, each in enumerate(self._planned, 1):
            if isinstance(each, InRun):
                each.progress = count / len(self._planned)
            if isinstance(each, tuple):
                yield from _as_steps(self._plan(self._session, *each))
                # It may have been slow.
                yield None
            else:
                yield each

    def _add_each(self, command: Command, words: Words) -> Iterator[None]:
        many_keys.check(command, words)
        prefix, is_mget = self._session.prefix, command is many_keys.MGET
        if command.has_one_key(len(words)) and not is_mget:
            self._planned.append(self.join(prefix + words[1], command, words))
            return
        total = Total(command, self._session.host.largest_reply, self._session.nil)
        steps: list[InRun] = []
        for part in many_keys.parts_of(command, words):
            each, part = (_GET, [_GET.name, part[1]]) if is_mget else (command, part)
            steps.append(self.join(prefix + part[1], each, part, total))
            if len(steps) % BATCH_KEYS == 0:
                yield None
        self._planned += [*steps, total]
