"""Finding out whether a service's conditional puts are what several writers need."""

import os
from contextlib import closing, suppress
from threading import Barrier, BrokenBarrierError

from backends.common.pool import IO, Jobs
from backends.common.remote.objects import Remote
from backends.common.remote.replies import Changed, Stamp
from backends.errors import StoreError, Unsupported

ROUNDS, WRITERS = 3, 4


def require_atomic_swaps(remote: Remote, name: str) -> None:
    """Puts race for one object, first to make it and then to replace it. Only one may win.

    Some services check the condition and then write, with no lock between. Passing proves nothing.
    """
    start = Barrier(WRITERS, timeout=1)

    def swap(old: Stamp | None) -> Stamp | None:
        with suppress(BrokenBarrierError):
            start.wait()
        try:
            return remote.swap(name, os.urandom(16), old)
        except Changed:
            return None

    stamp = None
    try:
        with closing(Jobs(IO, WRITERS)) as jobs:
            for _ in range(ROUNDS):
                winners = [each for each in jobs.map(swap, [stamp] * WRITERS) if each]
                if len(winners) > 1:
                    raise Unsupported(
                        f"the service at {remote.name} let {len(winners)} conditional puts replace "
                        "one object, so writers could lose commits; upgrade it, or use another"
                    )
                # There is none if the winner's reply was lost.
                stamp = winners[0] if winners else remote.head(name).stamp
    finally:
        with suppress(StoreError):
            remote.delete([name])
