"""Virtual time: one scheduler for a network, and an asyncio loop for each of its nodes."""

import asyncio
import heapq
import itertools
import math
import selectors

NS = 10**9
START = 1000.0  # no real monotonic clock is at 0
_TURN = 1000  # ns that a node needs to wake, so that an alarm set for "now" cannot stop time


class Scheduler:
    """Calls `step()` of each actor when it is due. An actor's `due` is its next time, in ns."""

    def __init__(self):
        self.ns = round(START * NS)
        self._heap = []
        self._order = itertools.count()

    @property
    def now(self):
        return self.ns / NS

    def wake(self, actor, at):
        if at < actor.due:
            actor.due = at
            heapq.heappush(self._heap, (at, next(self._order), actor))

    def run(self, seconds):
        end, heap = self.ns + round(seconds * NS), self._heap
        while heap and heap[0][0] <= end:
            at, _, actor = heapq.heappop(heap)
            if at == actor.due:  # or it has been woken sooner since
                self.ns, actor.due = max(self.ns, at), math.inf
                actor.step()
        self.ns = end

    def until(self, condition, within=30.0, step=0.01):
        """Run until the condition holds, and return how long that took."""
        start = self.now
        while not condition():
            assert self.now - start < within, f"still not so after {within} s"
            self.run(step)
        return self.now - start


class _Selector(selectors.SelectSelector):
    """Stops the loop where a real one would sleep."""

    def __init__(self):
        super().__init__()
        self.readable = set()
        self.on_sleep = None

    def select(self, timeout=None):
        if self.readable:
            keys = [self.get_map().get(number) for number in sorted(self.readable)]
            self.readable.clear()
            return [(key, selectors.EVENT_READ) for key in keys if key]
        if timeout != 0:
            self.on_sleep(timeout)
        return []


class Loop(asyncio.SelectorEventLoop):
    """`clock()` gives its time. `turn` runs all that is ready, and never waits."""

    def __init__(self, clock):
        self.time = clock
        self._fake = _Selector()
        self._fake.on_sleep = self._sleep
        super().__init__(self._fake)

    def set_readable(self, descriptor):
        self._fake.readable.add(descriptor)

    def turn(self):
        """Returns the ns until its next timer."""
        self.run_forever()
        return math.inf if self._timeout is None else math.ceil(self._timeout * NS) + _TURN

    def _sleep(self, timeout):
        self._timeout = timeout
        self.stop()

    def run_in_executor(self, executor, function, *arguments):
        """A thread would finish at a time of its own."""

        async def at_once():
            return function(*arguments)

        return self.create_task(at_once())
