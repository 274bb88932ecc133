"""pyfuse3's request loop on trio, with trio's scheduler kept out of the common case.

Left alone, pyfuse3 takes a lock, goes through epoll and switches tasks for every request, which
costs several times what a handler does. Here one task reads and answers requests back to back.

The invariant is that one of pyfuse3's tasks is the reader, and the idle ones are parked. A handler
that has to wait goes through `in_thread`, which hands the reading to a parked task. pyfuse3
itself starts a further task whenever none is idle. That hand-over is put off for as long as no
other request comes, so a lone program that syncs often does not pay for it.

pyfuse3 reaches its event loop through a module attribute, which is how its own asyncio support is
plugged in. We use the same hook, rather than a fork of pyfuse3 or a thread for every request.
"""

import errno
import logging
import os
import select
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Sequence
from contextlib import ExitStack, asynccontextmanager, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from functools import partial
from itertools import cycle
from types import SimpleNamespace
from typing import TypeVar

import pyfuse3
import trio
from trio.lowlevel import current_task

from backends.errors import Refused
from backends.waiting import WouldWait
from fusefs.mount.connection import callers, libfuse
from fusefs.mount.connection.worker import Worker
from fusefs.worktree.waits import waiting_allowed

log = logging.getLogger(__name__)

R = TypeVar("R")

# A program's next request usually follows our reply within this time, and waking a core that has
# gone to sleep costs more. With one core, looking would only keep the program from running.
_LOOK_SECONDS = 60e-6
_DOZE_MILLISECONDS = 2
_WAIT_MILLISECONDS = 20  # for a thread, before trio's scheduler runs
# So that trio hears of signals under a steady stream of requests.
_REQUESTS_PER_YIELD = 512
# Each task has a buffer for one request. The second is how many requests may be slow at once.
_MOST_IDLE, _MOST_TASKS = 8, 1024
_SIGNAL_SECONDS = 0.1  # between looks at a caller that has had a harmless signal

# What a task that is not the reader is serving, for as long as that may be interrupted. The
# reader's is `libfuse.noted_request`, as no other request has been read since its own.
_request = ContextVar[int | None]("request", default=None)


def once(work: Callable[[], object]) -> Iterator[None]:
    """An idle task of one step."""
    work()
    yield from ()


class Loop:
    def __init__(self) -> None:
        # For a handler to set: work for after its reply, done in steps until a request waits.
        self.idle_task: Iterator[None] | None = None
        self._poll = select.poll()
        self._reader: trio.lowlevel.Task | None = None
        self._parked = trio.lowlevel.ParkingLot()
        self._threads = trio.CapacityLimiter(_MOST_TASKS)
        self._worker = Worker()
        self._others = 0  # tasks that need trio's scheduler: those on threads, and new ones
        self._has_ended = False
        self._must_yield = cycle([True] + [False] * _REQUESTS_PER_YIELD)
        self._look = _LOOK_SECONDS if len(os.sched_getaffinity(0)) > 1 else 0

    def hooks(self) -> SimpleNamespace:
        """What pyfuse3 is given in place of trio."""
        lowlevel = SimpleNamespace(**vars(trio.lowlevel) | {"wait_readable": self._next_request})
        ours = {"lowlevel": lowlevel, "Lock": nullcontext, "open_nursery": self._open_nursery}
        return SimpleNamespace(**vars(trio) | ours)

    async def run(self) -> None:
        """Until the kernel unmounts, or `stop` is called."""
        vars(pyfuse3)["trio"] = self.hooks()
        with waiting_allowed(False):
            await pyfuse3.main(_MOST_IDLE, _MOST_TASKS)

    def stop(self) -> None:
        self._end()
        pyfuse3.terminate()

    def _end(self) -> None:
        self._has_ended = True
        self._parked.unpark_all()

    @asynccontextmanager
    async def _open_nursery(self) -> AsyncIterator[SimpleNamespace]:
        async with trio.open_nursery() as self._nursery:
            nursery = self._nursery

            def start_soon(task: Callable[..., Awaitable[None]], *args: object, name: str) -> None:
                self._others += 1
                nursery.start_soon(self._run_task, task, args, name=name)

            yield SimpleNamespace(start_soon=start_soon)

    def start(self, handler: Callable[[], Awaitable[None]], request: int) -> None:
        """Serve a request that pyfuse3 does not know, in a task that never reads requests."""

        async def run() -> None:
            self._others -= 1
            _request.set(request)
            await handler()

        self._others += 1
        self._nursery.start_soon(run)

    async def _run_task(self, task: Callable[..., Awaitable[None]], args: Sequence[object]) -> None:
        self._others -= 1
        while True:
            # The request that we woke for has gone, as it does if its program is killed.
            with suppress(BlockingIOError):
                await task(*args)
                break
        # The reader ends only with the session. Others also end when too many are idle.
        if self._reader is current_task():
            self._end()

    async def in_thread(self, function: Callable[..., R], *args: object) -> R:
        """Call `function` on a thread, while other requests are served.

        It may change something, so from here on the request cannot be interrupted.
        """
        self._forget_request()
        return await self.interruptibly(function, *args)

    async def interruptibly(self, function: Callable[..., R], *args: object) -> R:
        """As `in_thread`, but EINTR if the caller is asked to end. The thread then goes on."""
        if self._reader is not current_task() or self._others or not self._worker.is_free():
            with self._reading_left_to_others(), self._until_interrupted():
                return await trio.to_thread.run_sync(
                    function, *args, limiter=self._threads, abandon_on_cancel=True
                )
        result, done = self._worker.start(partial(function, *args)), self._worker.done
        self._poll.register(done, select.POLLIN)
        is_done = done in dict(self._poll.poll(_WAIT_MILLISECONDS))
        self._poll.unregister(done)
        try:
            if not is_done:
                with self._reading_left_to_others(), self._until_interrupted():
                    await trio.lowlevel.wait_readable(done)
        finally:
            self._worker.leave()
        return result.result()

    def _forget_request(self) -> None:
        _request.set(None)
        if self._reader is current_task():
            libfuse.noted_request.value = None

    @contextmanager
    def _until_interrupted(self) -> Iterator[None]:
        """Nothing else cancels the block."""
        request, is_waiting = _request.get(), True

        async def watch(caller: int) -> None:
            # The kernel tells of the first signal only, which may be a harmless one.
            while is_waiting and not callers.is_asked_to_end(caller):
                await trio.sleep(_SIGNAL_SECONDS)
            scope.cancel()

        with trio.CancelScope(shield=True) as scope, ExitStack() as stack:
            if request:
                start = partial(self._nursery.start_soon, watch, libfuse.caller_of(request))
                stack.enter_context(libfuse.on_interrupt(request, start))
            try:
                yield
            finally:
                is_waiting = False
        if scope.cancelled_caught:
            self._forget_request()  # What the handler does about the error must run to its end.
            raise Refused(errno.EINTR)

    @contextmanager
    def _reading_left_to_others(self) -> Iterator[None]:
        if self._reader is current_task():
            _request.set(libfuse.noted_request.value)
            self._reader = None
            self._parked.unpark()
        self._others += 1
        try:
            yield
        finally:
            self._others -= 1

    async def _next_request(self, fd: int) -> None:
        if self._reader is not current_task():
            while self._reader is not None and not self._has_ended:
                await self._parked.park()
            if self._has_ended:
                raise trio.ClosedResourceError  # which pyfuse3 takes for the session's end
            self._reader = current_task()
            # pyfuse3 reads with the GIL held, so a read that waited would stop every thread.
            os.set_blocking(fd, False)
        libfuse.noted_request.value = None  # It has been answered, and the next may not be noted.
        if self._others or next(self._must_yield):
            self._poll.register(fd, select.POLLIN)
        else:
            poll = self._poll.poll
            if (self.idle_task and self._do_idle_task(self.idle_task)) or poll(0):
                return
            deadline = time.perf_counter() + self._look
            while time.perf_counter() < deadline:
                if poll(0):
                    return
            if poll(_DOZE_MILLISECONDS):
                return
        await trio.lowlevel.wait_readable(fd)

    def _do_idle_task(self, idle_task: Iterator[None]) -> bool:
        """True if a request has come first."""
        try:
            for _ in idle_task:
                if self._poll.poll(0):
                    return True
        except (Exception, WouldWait) as error:
            log.debug("ahead of a request, which will meet it too: %r", error)
        self.idle_task = None
        return False
