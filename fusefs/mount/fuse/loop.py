"""pyfuse3's request loop on trio, with trio's scheduler kept out of the common case.

Left alone, pyfuse3 takes a lock, goes through epoll and switches tasks for every request, which
costs several times what a handler does. Here one task reads and answers requests back to back.

The invariant is that some task is always free to read the next request. So a handler that has to
wait goes through `in_thread`, which first starts another reader; a reader that finds one already
reading ends.

pyfuse3 reaches its event loop through a module attribute, which is how its own asyncio support is
plugged in. We use the same hook, rather than a fork of pyfuse3 or a thread for every request.
"""

import logging
import os
import select
import time
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from itertools import cycle
from types import SimpleNamespace
from typing import TypeVar

import pyfuse3
import trio

log = logging.getLogger(__name__)

R = TypeVar("R")

# A program's next request usually follows our reply within this time, and waking a core that has
# gone to sleep costs more. With one core, looking would only keep the program from running.
_LOOK_SECONDS = 60e-6
_DOZE_MILLISECONDS = 2
# So that trio hears of signals under a steady stream of requests.
_REQUESTS_PER_TURN = 512


class Loop:
    _nursery: trio.Nursery

    def __init__(self) -> None:
        # For a handler to set: work for a request that it expects, done in steps until one waits.
        self.chore: Iterator[None] | None = None
        self._poll = select.poll()
        self._waiting = 0  # handlers that are on threads
        self._is_trios_turn = cycle([True] + [False] * _REQUESTS_PER_TURN)
        self._look = _LOOK_SECONDS if len(os.sched_getaffinity(0)) > 1 else 0

    async def run(self) -> None:
        """Until the kernel unmounts, or `pyfuse3.terminate` is called."""
        lowlevel = SimpleNamespace(**vars(trio.lowlevel) | {"wait_readable": self._next_request})
        # There is one reader at a time, so it needs no lock.
        hooks = SimpleNamespace(**vars(trio) | {"lowlevel": lowlevel, "Lock": nullcontext})
        vars(pyfuse3)["trio"] = hooks
        async with trio.open_nursery() as self._nursery:
            self._start_reader()

    def _start_reader(self) -> None:
        # With these limits, a task that finds another one reading ends.
        self._nursery.start_soon(pyfuse3.main, 0, 1)

    async def in_thread(self, function: Callable[..., R], *args: object) -> R:
        """Call `function` on a thread, while other requests are served."""
        self._start_reader()
        self._waiting += 1
        try:
            return await trio.to_thread.run_sync(function, *args)
        finally:
            self._waiting -= 1

    async def _next_request(self, fd: int) -> None:
        if self._waiting or next(self._is_trios_turn):
            self._poll.register(fd, select.POLLIN)
        else:
            poll = self._poll.poll
            if (self.chore and self._do_chore(self.chore)) or poll(0):
                return
            deadline = time.perf_counter() + self._look
            while time.perf_counter() < deadline:
                if poll(0):
                    return
            if poll(_DOZE_MILLISECONDS):
                return
        await trio.lowlevel.wait_readable(fd)

    def _do_chore(self, chore: Iterator[None]) -> bool:
        """True if a request has come first."""
        try:
            for _ in chore:
                if self._poll.poll(0):
                    return True
        except Exception as error:
            log.debug("ahead of a request, which will meet it too: %r", error)
        self.chore = None
        return False
