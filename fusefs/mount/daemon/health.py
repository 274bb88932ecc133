"""What a daemon knows of its own health. Nothing here waits for the store or for a lock."""

import logging
import threading
import time
from collections.abc import Callable

from backends.common.remote.contact import CONTACT
from fusefs.common.failures import printable
from fusefs.worktree.commit.committer import Committer

log = logging.getLogger(__name__)

SILENCE_SECONDS = 15.0
_BEAT_SECONDS = 2.0


class Health:
    def __init__(self, committer: Committer, on_loop: Callable[[Callable[[], None]], None]) -> None:
        """`on_loop` has the event loop call a function when it is next free."""
        self._committer, self._on_loop = committer, on_loop
        self._loop_asked_at: float | None = None

    def start(self) -> None:
        threading.Thread(target=self._watch, name="health", daemon=True).start()

    @property
    def silent_seconds(self) -> float:
        """Since the store last answered."""
        committer = self._committer
        is_remote = committer.tree.store.traits.remote
        last = max(CONTACT.answered_at, committer.looked_at) if is_remote else committer.looked_at
        return time.monotonic() - max(last, committer.committed_at or last)

    @property
    def store_error(self) -> str | None:
        """Why the store is out of reach, which is known long before a request is given up."""
        if failure := CONTACT.failure or self._committer.look_error:
            return printable(failure)
        if _is_overdue(self._committer.looking_since) and self.silent_seconds > SILENCE_SECONDS:
            return f"it has been silent for over {SILENCE_SECONDS:.0f} seconds"
        return None

    @property
    def is_loop_stuck(self) -> bool:
        return _is_overdue(self._loop_asked_at)

    def _watch(self) -> None:
        logged = None
        while True:
            time.sleep(_BEAT_SECONDS)
            if self._loop_asked_at is None:
                self._loop_asked_at = time.monotonic()
                self._on_loop(self._note_loop_is_free)
            error = self.store_error
            if error and not logged:
                log.warning("out of touch with the store: %s", error)
            elif logged and not error:
                log.info("in touch with the store again")
            logged = error

    def _note_loop_is_free(self) -> None:
        self._loop_asked_at = None


def _is_overdue(since: float | None) -> bool:
    return since is not None and time.monotonic() - since > SILENCE_SECONDS
