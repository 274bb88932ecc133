"""The process's two pools of threads: `CPU` for computing, and `IO` for waiting.

A job that no thread has begun is run by whoever asks for its result. So a job may wait for another
of the same pool, and all work still gets done at a limit on threads, or while the interpreter
exits, which is when a script's last commit runs.
"""

import os
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from threading import Lock
from typing import Any, Generic, ParamSpec, TypeVar

from backends.common.forks import mend_in_child
from backends.errors import StoreError

P = ParamSpec("P")
T = TypeVar("T")


class Pool:
    def __init__(self, threads: int, name: str) -> None:
        self.threads, self._name = threads, name
        self.after_fork()
        mend_in_child(self)

    def after_fork(self) -> None:
        self.executor = ThreadPoolExecutor(self.threads, self._name)


CPU = Pool(min(len(os.sched_getaffinity(0)), 8), "fusefs-cpu")
IO = Pool(128, "fusefs-io")


class Job(Generic[T]):
    _value: T

    def __init__(self, work: Callable[[], T]) -> None:
        self._work: Callable[[], T] | None = work
        self._error: BaseException | None = None
        self._turn, self._pid = Lock(), os.getpid()

    def finish(self) -> None:
        """Run it, or wait for the thread that does."""
        with self._turn:
            try:
                if self._work:
                    self._value = self._work()
            except BaseException as error:
                self._error = error
            self._work = None

    def result(self) -> T:
        if self._work:
            if self._pid != os.getpid():
                raise StoreError("a forked process cannot finish its parent's work; use 'spawn'")
            self.finish()
        if self._error:
            raise self._error
        return self._value


class Jobs:
    """One owner's jobs, which take at most `width` of a pool's threads. Safe from any thread."""

    def __init__(self, pool: Pool, width: int) -> None:
        self._pool, self._width = pool, width
        self.after_fork()
        mend_in_child(self)

    def after_fork(self) -> None:
        self._lock = Lock()
        self._waiting: deque[Job[Any]] = deque()
        self._running: set[Job[Any]] = set()

    def submit(self, work: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Job[T]:
        """The job may never run unless its result is asked for."""
        job = Job(partial(work, *args, **kwargs))
        with self._lock:
            self._waiting.append(job)
            has_room = len(self._running) < self._width
        try:
            if has_room:
                self._pool.executor.submit(self._work)
        except RuntimeError:  # no thread is to be had
            self.cancel()
        return job

    def map(self, work: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
        return [job.result() for job in [self.submit(work, item) for item in items]]

    def cancel(self) -> list[Job[Any]]:
        """Begin none of those that are waiting. Returns those that are running."""
        with self._lock:
            self._waiting.clear()
            return list(self._running)

    def close(self) -> None:
        for job in self.cancel():
            job.finish()

    def _work(self) -> None:
        while True:
            with self._lock:
                if not self._waiting or len(self._running) >= self._width:
                    return
                self._running.add(job := self._waiting.popleft())
            job.finish()
            with self._lock:
                self._running.remove(job)
