"""A deterministic scheduler: virtual time, and processes that can freeze or die."""

import contextvars
import heapq
import itertools


class Future:
    __slots__ = ("_resume", "is_set", "result")

    def __init__(self):
        self.is_set = False
        self.result = self._resume = None

    def set(self, result=None):
        if not self.is_set:
            self.is_set, self.result = True, result
            if self._resume:
                self._resume()

    def __await__(self):
        if not self.is_set:
            yield self
        return self.result


class Waiter(Future):
    """With asyncio's names. No simulated task is cancelled, and no merged call raises."""

    __slots__ = ()

    def done(self):
        return self.is_set

    set_result = Future.set

    def set_exception(self, error):
        raise error


class Kernel:
    def __init__(self, rng):
        self.rng = rng
        self.time = 0.0
        self.processes = []
        self._events = []
        self._order = itertools.count()

    def after(self, delay, process, action, *arguments):
        event = (self.time + delay, next(self._order), process, action, arguments)
        heapq.heappush(self._events, event)

    def run_for(self, seconds):
        events, end = self._events, self.time + seconds
        for _ in range(2_000_000):
            if not events or events[0][0] > end:
                self.time = end
                return
            self.time, _, process, action, arguments = heapq.heappop(events)
            if process.is_running:
                action(*arguments)
            elif process.is_alive:
                process.backlog.append((action, arguments))
        raise AssertionError(f"something is spinning at {self.time:.4f}")

    def run_until(self, condition, within, step=0.05):
        deadline = self.time + within
        while not condition():
            if self.time > deadline:
                return False
            self.run_for(step)
        return True

    def close(self):
        for process in self.processes:
            process.kill()


class Process:
    """The `Runtime` and `Loop` ports. Its clock has an origin and a rate of its own."""

    def __init__(self, kernel, name, rate=1.0):
        self.kernel = kernel
        self.name = name
        self.is_alive = self.is_running = True
        self.frozen_at = None
        self.backlog = []
        self._rate = rate
        self._origin = kernel.rng.uniform(1, 10_000)
        self._tasks = {}
        kernel.processes.append(self)

    def now(self):
        return self._origin + self.kernel.time * self._rate

    def unix_time(self):
        return 1.8e9 + self.kernel.time

    def timer(self, seconds, future, result=None):
        # Real clocks move between two readings, so no wait is free.
        self.kernel.after(max(seconds, 1e-5) / self._rate, self, future.set, result)
        return future

    async def sleep(self, seconds):
        await self.timer(seconds, Future())

    def random_id(self):
        return self.kernel.rng.getrandbits(64) or 1

    def signal(self):
        return Signal(self)

    def spawn(self, work, then=None, unless=()):
        """`then` is given the result, `unless` the work raises that, which ends it quietly."""
        self._tasks[work] = then, unless
        self.kernel.after(0, self, self._step, work, contextvars.Context())

    new_waiter = Waiter

    def start(self, work, then):
        self.spawn(work, lambda _: then(None))

    async def gather(self, works):
        finished = [Future() for _ in works]
        for work, future in zip(works, finished, strict=True):
            self.spawn(work, future.set)
        for future in finished:
            await future

    def freeze(self):
        if self.is_running:
            self.frozen_at = self.kernel.time
        self.is_running = False

    def thaw(self):
        if self.is_alive:
            self.is_running = True
            # Timers and sockets that became ready meanwhile are served in no particular order.
            for action, arguments in self.backlog:
                self.kernel.after(self.kernel.rng.random() * 1e-4, self, action, *arguments)
            self.backlog = []

    def kill(self):
        self.is_alive = self.is_running = False
        for work in self._tasks:
            if not work.cr_running:
                work.close()

    def _step(self, work, context):
        try:
            context.run(work.send, None)._resume = lambda: self._step(work, context)
        except StopIteration as finished:
            if then := self._tasks.pop(work)[0]:
                then(finished.value)
        except self._tasks[work][1]:
            del self._tasks[work]
        except Exception as error:
            self.on_error(error)

    def on_error(self, error):
        raise error


class Signal:
    def __init__(self, process):
        self._process = process
        self._waiters = []

    def notify(self):
        for waiter in self._waiters:
            if not waiter.is_set:
                self._process.kernel.after(0, self._process, waiter.set)
        self._waiters = []

    async def wait(self, seconds):
        self._waiters.append(Future())
        await self._process.timer(seconds, self._waiters[-1])
