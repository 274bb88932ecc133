"""Having the store begin on a large file while a program is still writing it.

The file's bytes stay in the spool until its commit, which then has little left to do. One file is
uploaded at a time, which bounds the memory, and stores equal files once.
"""

import logging
import threading

from backends.changes import Content, Upload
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


class Uploads:
    def __init__(self, overlay: Overlay, lock: threading.RLock) -> None:
        self._overlay, self._lock = overlay, lock
        self._offered: Node | None = None
        self._current: tuple[Node, Draft, Upload] | None = None
        self._position = 0  # where the current one goes on
        self._stepping = threading.RLock()  # a step holds on to the slots that it reads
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
                log.debug("no upload: %s", describe(error), exc_info=not is_expected(error))

    def stop(self) -> None:
        self._is_stopping = True
        self._has_work.set()

    def let_go(self) -> None:
        """Wait until no upload keeps bytes in the spool that their file no longer needs."""
        with self._stepping:
            with self._lock:
                if self._current is None:
                    return
                node, draft, upload = self._current
                is_committing = self._overlay.ledger.state(node) is State.COMMITTING
                if is_committing or (
                    self._is_pending(node, draft) and draft.size >= self._position
                ):
                    return
                self._current = None
            upload.close()

    def _step(self) -> bool:
        """False if there is nothing to do for now."""
        with self._stepping:
            self.let_go()
            return self._add_next_part()

    def _add_next_part(self) -> bool:
        with self._lock:
            offered, self._offered = self._offered, None
            if self._current is None and not (offered and self._begin(offered)):
                return False
            assert self._current
            node, draft, upload = self._current
            start = max(self._position, draft.row_start)
            end = start + STEP
            if not self._is_pending(node, draft) or end > draft.row_end:
                return False
            content, self._position = _part(draft, start, end), end
        if extents := upload.add(content, start, end, is_last=False):
            with self._lock:
                self._position = extents[-1].end
                is_same = _part(draft, start, end).extents == content.extents
                for extent in extents if is_same and self._is_pending(node, draft) else ():
                    draft.move(extent)
        return True

    def _is_pending(self, node: Node, draft: Draft) -> bool:
        state = self._overlay.ledger.state(node)
        return node.draft is draft and state is State.PENDING and not node.is_removed

    def _begin(self, node: Node) -> bool:
        draft = node.draft
        if draft is None or not self._is_pending(node, draft):
            return False
        if upload := self._overlay.store.upload(keeps_originals=True):
            # gc spares the packs of an open upload, so it is closed as soon as it has served.
            draft.on_committed = self._has_work.set
            self._current, self._position = (node, draft, upload), 0
        return upload is not None


def _part(draft: Draft, start: int, end: int) -> Content:
    return Content(end, Content(end, draft.extents).within(start, end))
