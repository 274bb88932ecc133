"""One standing thread, whose end of work can be polled for along with the kernel's requests."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from queue import SimpleQueue
from typing import Any, TypeVar

R = TypeVar("R")


class Worker:
    def __init__(self) -> None:
        # It is readable from the end of a job until `is_free` has seen that.
        self.done = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
        self._is_busy = self._is_awaited = False
        self._jobs = SimpleQueue[tuple[Callable[[], Any], Future[Any]]]()
        threading.Thread(target=self._work, name="requests", daemon=True).start()

    def start(self, job: Callable[[], R]) -> Future[R]:
        self._is_busy = self._is_awaited = True
        result = Future[R]()
        self._jobs.put((job, result))
        return result

    def leave(self) -> None:
        """Nobody waits for the job any more, which may still be running."""
        self._is_awaited = False

    def is_free(self) -> bool:
        if self._is_busy and not self._is_awaited:
            with suppress(BlockingIOError):
                os.eventfd_read(self.done)
                self._is_busy = False
        return not self._is_busy

    def _work(self) -> None:
        while True:
            _run(*self._jobs.get())
            os.eventfd_write(self.done, 1)


def _run(job: Callable[[], R], result: Future[R]) -> None:
    try:
        result.set_result(job())
    except BaseException as error:
        result.set_exception(error)
