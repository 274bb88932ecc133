"""How a store says that an answer will take long, before it starts on it.

A mount answers requests one after another, under one lock, since nearly all take microseconds. One
that waits for a network or decodes for seconds would stop all the others. Only the store can tell
which those are, and only when it finds that its caches lack the answer.

So a store calls `before_waiting` just ahead of such work, and ahead of any lock that another thread
may hold through such work. On a thread that must not wait, that raises. The caller then makes the
very same call from a thread that may. So whatever was under way must be left fit to be called
again: nothing half changed, and no failure remembered.
"""

import threading


class WouldWait(BaseException):
    """Not an `Exception`, so that no handler of errors takes it for one."""


class _Thread(threading.local):
    may_wait = True


this_thread = _Thread()


def before_waiting() -> None:
    if not this_thread.may_wait:
        raise WouldWait
