"""Threads for work that may as well be done by the caller."""

import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from threading import Lock
from typing import Generic, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")


class Pool(ThreadPoolExecutor):
    """Goes on working in a forked child, which has none of its threads, at a limit on threads,
    and while the interpreter exits, which is when a script's last commit runs.
    """

    def __init__(self, threads: int, name: str) -> None:
        super().__init__(threads, name)
        self._pid = os.getpid()

    def submit(self, job: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        once = _Once(partial(job, *args, **kwargs))
        if self._pid == os.getpid():
            with suppress(RuntimeError):
                return super().submit(once)
        once()
        return once.outcome


class _Once(Generic[T]):
    """At a limit on threads, `submit` fails with the job in the queue already."""

    def __init__(self, job: Callable[[], T]) -> None:
        self._job: Callable[[], T] | None = job
        self._lock, self.outcome = Lock(), Future[T]()

    def __call__(self) -> T:
        with self._lock:
            job, self._job = self._job, None
            if job:
                try:
                    self.outcome.set_result(job())
                except BaseException as error:
                    self.outcome.set_exception(error)
        return self.outcome.result()
