"""Threads for work that may as well be done by the caller."""

import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")


class Pool(ThreadPoolExecutor):
    """Goes on working in a forked child, which has none of its threads, and while the interpreter
    exits, which is when a script's last commit runs.
    """

    def __init__(self, threads: int, name: str) -> None:
        super().__init__(threads, name)
        self._pid = os.getpid()

    def submit(self, job: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        try:
            if self._pid == os.getpid():
                return super().submit(job, *args, **kwargs)
        except RuntimeError as error:
            # After any other, such as a limit on threads, the job is in the queue already.
            if "cannot schedule" not in str(error):
                raise
        done = Future[T]()
        done.set_result(job(*args, **kwargs))
        return done
