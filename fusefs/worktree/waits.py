"""Doing a store's slow work outside the working tree's lock.

On a thread that must not wait, a store raises `WouldWait` instead of starting on a slow answer. By
then the operation holds the lock, so moving it to another thread would still stop all others. So
the operation is given up, with `Unanswered`. Its caller has that one call to the store made on a
thread, with no lock, and then runs the operation again from its start, with the answer at hand.

This holds as long as an operation asks the store everything before it changes anything.
"""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from functools import partial
from threading import local
from typing import Any, TypeVar, cast

from backends.waiting import WouldWait, this_thread

T = TypeVar("T")

MOST_QUESTIONS = 256

# For each question, a function that returns what the store did, or raises what it raised.
Answers = dict[Hashable, Callable[[], Any]]


class _Operation(local):
    answers: Answers | None = None


_running = _Operation()


class Unanswered(WouldWait):
    def __init__(self, question: Hashable, call: Callable[[], object]) -> None:
        self._question, self._call = question, call

    def fetch(self, answers: Answers) -> None:
        """For a thread that may wait."""
        try:
            result = self._call()
        except Exception as error:
            answers[self._question] = partial(_raise, error)
        else:
            answers[self._question] = lambda: result


def _raise(error: Exception) -> None:
    raise error


def answer(question: Hashable, call: Callable[[], T]) -> T:
    """What `call` gave when it was fetched for this operation, or else ask for that."""
    if _running.answers is None or question not in _running.answers:
        raise Unanswered(question, call)
    return cast(T, _running.answers[question]())


def ask(call: Callable[..., T], *arguments: Hashable) -> T:
    """Call a method of a store or of one of its trees."""
    try:
        return call(*arguments)
    except WouldWait:
        return answer((call, arguments), partial(call, *arguments))


def unhurried(operation: Callable[[], T]) -> T:
    """Run an operation on a thread that may wait, but must not do so while it holds the lock."""
    answers: Answers = {}
    for _ in range(MOST_QUESTIONS):
        try:
            with answered(answers), waiting_allowed(False):
                return operation()
        except Unanswered as unanswered:
            unanswered.fetch(answers)
        except WouldWait:
            break
    with answered(answers):
        return operation()


@contextmanager
def answered(answers: Answers) -> Iterator[None]:
    _running.answers = answers
    try:
        yield
    finally:
        _running.answers = None


@contextmanager
def waiting_allowed(is_allowed: bool = True) -> Iterator[None]:
    before, this_thread.may_wait = this_thread.may_wait, is_allowed
    try:
        yield
    finally:
        this_thread.may_wait = before
