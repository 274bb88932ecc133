"""How a plain method becomes a pyfuse3 handler: where it runs, and what its exceptions become."""

import errno
import logging
import reprlib
from collections import defaultdict
from collections.abc import Callable, Coroutine
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

import pyfuse3

from backends.errors import Refused
from fusefs.common.failures import describe, errno_of, is_expected
from fusefs.mount.fuse.loop import Loop
from fusefs.worktree.commit.committer import Committer

log = logging.getLogger(__name__)


class Handlers(pyfuse3.Operations):
    def __init__(self, committer: Committer) -> None:
        super().__init__()
        self.committer = committer
        self.loop = Loop()
        self.is_remote = committer.tree.store.remote
        self.is_traced = log.isEnabledFor(logging.DEBUG)
        self.requests = defaultdict[str, int](int)


H = TypeVar("H", bound=Handlers)
P = ParamSpec("P")
R = TypeVar("R")
Method = Callable[Concatenate[H, P], R]


def request(
    *, slow: bool = False, adds: bool = False, fetches: bool = False
) -> Callable[[Method[H, P, R]], Method[H, P, Coroutine[Any, Any, R]]]:
    """A thread costs more than most requests do, so a handler gets one only if it may wait.

    That is when it is `slow`, or `fetches` content from a remote store. Other calls to a store
    hold the tree's lock, so a thread would let nothing else run. One that `adds` data first waits
    for room.
    """

    def decorate(method: Method[H, P, R]) -> Method[H, P, Coroutine[Any, Any, R]]:
        name = method.__name__

        @wraps(method)
        async def handle(self: H, /, *args: P.args, **kwargs: P.kwargs) -> R:
            self.requests[name] += 1
            if self.is_traced:
                log.debug("%s %s", name, " ".join(map(_brief, args)))
            try:
                if adds and self.committer.is_crowded:
                    await self.loop.in_thread(self.committer.make_room)
                if slow or (fetches and self.is_remote):
                    return await self.loop.in_thread(method, self, *args)
                return method(self, *args, **kwargs)
            except Exception as error:
                raise _translate(name, error) from None

        return handle

    return decorate


def _brief(argument: object) -> str:
    if isinstance(argument, bytes):
        return reprlib.repr(argument) if len(argument) < 256 else f"({len(argument)} bytes)"
    return str(argument) if isinstance(argument, int) else ""


def _translate(name: str, error: Exception) -> pyfuse3.FUSEError:
    code = errno_of(error)
    if isinstance(error, Refused):
        log.debug("%s: %s", name, errno.errorcode.get(code))
    else:
        log.error("%s: %s", name, describe(error), exc_info=not is_expected(error))
    return pyfuse3.FUSEError(code)
