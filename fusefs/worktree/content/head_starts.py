"""Having the store begin on a large file while a program is still writing it.

The file's bytes stay in the spool until its commit, which then has little left to do. One file has
a head start at a time, which bounds the memory, and stores equal files once.
"""

import logging
import threading

from backends.changes import Content, HeadStart
from fusefs.common.failures import describe, is_expected
from fusefs.worktree.content.draft import Draft
from fusefs.worktree.ledger import State
from fusefs.worktree.node import Node
from fusefs.worktree.overlay import Overlay

log = logging.getLogger(__name__)

STEP = 8 << 20
# Smaller ones keep the request loop so busy that a second thread would only hold it up.
LARGE_WRITE = 64 << 10
_LOOK_SECONDS = 0.5


class HeadStarts:
    def __init__(self, overlay: Overlay, lock: threading.RLock) -> None:
        self._overlay, self._lock = overlay, lock
        self._offered: Node | None = None
        self._current: tuple[Node, HeadStart] | None = None
        self._position = 0  # where the current one goes on
        self._has_work = threading.Event()
        self._is_running = self._is_stopping = False

    def offer(self, node: Node) -> None:
        """A file that has had two steps written in a row. Under the lock."""
        if self._is_running:
            self._offered = node
            self._has_work.set()

    def run(self) -> None:
        """For a thread of its own. What it has begun stays for the last commit."""
        self._is_running = True
        while not self._is_stopping:
            self._has_work.wait(_LOOK_SECONDS if self._current else None)
            self._has_work.clear()
            try:
                while self._step() and not self._is_stopping:
                    pass
            except Exception as error:
                # The commit meets that too, and can report it.
                log.debug("no head start: %s", describe(error), exc_info=not is_expected(error))

    def stop(self) -> None:
        self._is_stopping = True
        self._has_work.set()

    def _step(self) -> bool:
        """False if there is nothing to do for now."""
        with self._lock:
            offered, self._offered = self._offered, None
            if self._current is None and not (offered and self._begin(offered)):
                return False
            assert self._current
            node, head_start = self._current
            if self._overlay.ledger.state(node) is State.COMMITTING:
                return False
            work = None
            if node.draft and node.is_removed:
                node.draft.head_start = None
            if node.draft and node.draft.head_start is head_start:
                if (work := self._next_range(node.draft)) is None:
                    return False
            else:
                self._current, self._offered = None, offered
        if work is None:
            head_start.close()
        else:
            self._position = head_start.add(*work)
        return True

    def _next_range(self, draft: Draft) -> tuple[Content, int, int] | None:
        """With no other extents, which would keep their slots of the spool past a commit."""
        start = max(self._position, draft.row_start)
        if (end := start + STEP) > draft.row_end:
            return None
        draft.reach = end
        return Content(end, draft.overlapping(start, end)), start, end

    def _begin(self, node: Node) -> bool:
        if node.draft is None or self._overlay.ledger.state(node) is not State.PENDING:
            return False
        if head_start := self._overlay.store.head_start():
            node.draft.begin_head_start(head_start)
            self._current, self._position = (node, head_start), 0
        return head_start is not None
