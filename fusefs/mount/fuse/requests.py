"""How a plain method becomes a pyfuse3 handler: where it runs, and what its exceptions become."""

import errno
import logging
import reprlib
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable, Coroutine
from functools import partial, wraps
from typing import Any, Concatenate, ParamSpec, TypeVar, cast

import pyfuse3

from backends.errors import Damaged, Refused
from backends.waiting import WouldWait
from fusefs.common.failures import describe, errno_of, is_expected
from fusefs.mount.connection import libfuse
from fusefs.mount.connection.loop import Loop
from fusefs.worktree.commit.committer import Committer
from fusefs.worktree.waits import MOST_QUESTIONS, Answers, Unanswered, answered, waiting_allowed

log = logging.getLogger(__name__)


class Handlers(pyfuse3.Operations):
    def __init__(self, committer: Committer) -> None:
        super().__init__()
        self.committer = committer
        self.loop = Loop()
        self.is_strict = committer.tree.store.traits.staleness == 0
        self.is_traced = log.isEnabledFor(logging.DEBUG)
        self.requests = defaultdict[str, int](int)
        self.damage: tuple[float, str] | None = None  # when a request last met some, and what

    def hook(
        self, handler: Callable[..., Awaitable[Any]], reply: Callable[[int, Any], None]
    ) -> Callable[..., None]:
        """For a call that pyfuse3 lacks, which comes with its request and then its arguments."""

        async def serve(request: int, *arguments: int) -> None:
            try:
                result = await handler(*arguments)
            except pyfuse3.FUSEError as error:
                libfuse.reply_error(request, error.errno)
            else:
                reply(request, result)

        return lambda request, *rest: self.loop.start(partial(serve, request, *rest), request)


H = TypeVar("H", bound=Handlers)
P = ParamSpec("P")
R = TypeVar("R")
Method = Callable[Concatenate[H, P], R]


def request(
    *, slow: bool = False, syncs: bool = False, adds: bool = False, finds: bool = False
) -> Callable[[Method[H, P, R]], Method[H, P, Coroutine[Any, Any, R]]]:
    """A thread costs more than most requests do, so a handler gets one only if it may wait.

    A `slow` one runs there whole. Any other runs on the loop, and starts again when the store has
    given on a thread what it could not give at once. One that `adds` data first waits for room,
    and one that `finds` entries for a look at the head, if no view may be stale. One that
    `syncs` is left out if all is durable already.

    Nothing has been changed during any of those waits, so a signal may end them. Of the `slow`
    handlers, it ends only one that `syncs`, whose commit goes on.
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
                    await self.loop.interruptibly(self.committer.make_room)
                if finds and self.is_strict:
                    await self.loop.interruptibly(self.committer.refresh)
                if syncs and self.committer.has_nothing_to_sync:
                    return cast(R, None)
                if slow:
                    wait = self.loop.interruptibly if syncs else self.loop.in_thread
                    return await wait(method, self, *args)
                try:
                    return method(self, *args, **kwargs)
                except WouldWait:
                    pass
                return await _with_answers(self.loop, partial(method, self, *args, **kwargs))
            except Exception as error:
                if isinstance(error, Damaged):
                    self.damage = time.monotonic(), describe(error)
                raise _translate(name, error) from None

        return handle

    return decorate


async def _with_answers(loop: Loop, handler: Callable[[], R]) -> R:
    answers: Answers = {}
    fetch: Callable[[Answers], None] | None
    try:
        for _ in range(MOST_QUESTIONS):
            try:
                with answered(answers):
                    return handler()
            except Unanswered as unanswered:
                fetch = unanswered.fetch
            except WouldWait:
                break
            await loop.interruptibly(fetch, answers)
        # Better that others wait than that this request is never answered.
        with answered(answers), waiting_allowed():
            return handler()
    finally:
        # The errors refer to this frame, and such a cycle would keep the buffers of the read.
        answers.clear()
        fetch = None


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
