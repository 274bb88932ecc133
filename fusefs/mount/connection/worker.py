"""One standing thread, whose end of work can be polled for along with the kernel's requests."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import Future
from queue import SimpleQueue
from typing import Any, TypeVar

R = TypeVar("R")


class Worker:
    def __init__(self) -> None:
        self.done = os.eventfd(0)  # readable from the end of a job until `finish`
        self.is_busy = False
        self._jobs = SimpleQueue[tuple[Callable[[], Any], Future[Any]]]()
        threading.Thread(target=self._work, name="requests", daemon=True).start()

    def start(self, job: Callable[[], R]) -> Future[R]:
        self.is_busy, result = True, Future[R]()
        self._jobs.put((job, result))
        return result

    def finish(self) -> None:
        os.eventfd_read(self.done)
        self.is_busy = False

    def _work(self) -> None:
        while True:
            _run(*self._jobs.get())
            os.eventfd_write(self.done, 1)


def _run(job: Callable[[], R], result: Future[R]) -> None:
    try:
        result.set_result(job())
    except BaseException as error:
        result.set_exception(error)
