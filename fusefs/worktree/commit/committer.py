"""When commits happen: on request, on a timer, and when changes pile up."""

import errno
import logging
import threading
import time
from contextlib import ExitStack, suppress

from backends.errors import Refused, StoreError
from fusefs.common.failures import describe, errno_of, is_expected
from fusefs.worktree.commit.batch import Batch, is_loss
from fusefs.worktree.node import Node
from fusefs.worktree.tree import WorkTree

log = logging.getLogger(__name__)

# With the commit's own time, a closed file is safe within about five seconds.
INTERVAL = 4.0
# Writers wait for a commit past these: the first bounds memory, the second descriptors.
MAX_CHANGES = 100_000
MAX_OLD_FILES = 500
NO_ROOM = (errno.ENOSPC, errno.EDQUOT)


class Committer:
    """Commits run one at a time, and each takes all that is pending.

    So callers that queue up behind a commit are all served by the next one.
    """

    def __init__(self, tree: WorkTree, remember: bool = False) -> None:
        """With `remember`, metadata that the store cannot keep lasts as long as the tree."""
        self.tree, self._overlay = tree, tree.overlay
        self.error: Exception | None = None  # why changes are stuck; None after a good commit
        self._remember = remember
        self._is_out_of_room = False
        self.turn = threading.RLock()  # held by whoever is changing the store
        self._stopping = threading.Event()
        self._timer: threading.Thread | None = None

    def commit(self, open_files: bool = True, file: Node | None = None) -> None:
        """Make the changes durable. Without `open_files`, the only open one taken is `file`."""
        ledger = self._overlay.ledger
        if file is not None:
            with self.tree.lock:
                ledger.make_due(file)
        with self.turn:
            with self.tree.lock:
                ledger.try_again()
            try:
                self._commit_batch(open_files)
            except Exception as error:
                self._note(error)
                if not ledger.set_aside:
                    raise
                # Damage to one file must not keep the others out of the store.
                self._commit_batch(open_files)
                if open_files or file in ledger.set_aside:
                    raise
            else:
                self.error, self._is_out_of_room = None, False

    def _commit_batch(self, open_files: bool) -> None:
        tree, ledger = self.tree, self._overlay.ledger
        with tree.lock:
            if not ledger.pending and not ledger.edits:
                return
            batch = Batch(self._overlay, open_files)
        with ExitStack() as paused:

            def pause() -> None:
                paused.enter_context(tree.lock)

            try:
                if batch.changes:
                    tree.store.commit(batch.changes, pause)
            except BaseException as error:
                with tree.lock:
                    batch.abandon()
                for node in batch.unreadable() if is_loss(error) else ():
                    with tree.lock:
                        ledger.put_aside(node, describe(error))
                raise
            with tree.lock:
                batch.settle(self._remember)

    def _note(self, error: Exception) -> None:
        # Without a timer, every commit has a caller, who hears of the error.
        if self._timer and (self.error is None or describe(self.error) != describe(error)):
            log.error("commit failed: %s", describe(error), exc_info=not is_expected(error))
        self._is_out_of_room = errno_of(error) in NO_ROOM
        # A copy, since the traceback holds the batch, and with it the spool of removed files.
        self.error = StoreError(describe(error))

    # Keeping pending changes within bounds.

    @property
    def is_crowded(self) -> bool:
        """True if `make_room` must come before more is written."""
        return (
            self._is_out_of_room
            or len(self._overlay.ledger.pending) > MAX_CHANGES
            or self._overlay.old_files_edited > MAX_OLD_FILES
        )

    def make_room(self) -> None:
        with self.turn:
            if self.is_crowded:
                self.commit(open_files=False)

    def empty_spool(self) -> None:
        """The spool's disk is full. The store may be on another, so move open files there too."""
        with self.turn:
            if self._is_out_of_room:
                raise Refused(errno.ENOSPC)
            self.commit()

    def uncommitted(self) -> tuple[int, int]:
        """How many entries have changed, and how many new bytes they hold."""
        with self.tree.lock:
            nodes = self._overlay.ledger.uncommitted()
            return len(nodes), sum(node.draft.new_bytes() for node in nodes if node.draft)

    # The timer.

    def start(self) -> None:
        self._timer = threading.Thread(target=self._keep_time, name="commits", daemon=True)
        self._timer.start()

    def stop(self) -> None:
        self._stopping.set()
        if self._timer is not None:
            self._timer.join()

    def _keep_time(self) -> None:
        overlay, staleness = self._overlay, self.tree.store.staleness
        next_commit, epoch = time.monotonic() + INTERVAL, overlay.epoch
        while not self._stopping.wait(min(staleness or INTERVAL, next_commit - time.monotonic())):
            if time.monotonic() >= next_commit:
                next_commit = time.monotonic() + INTERVAL
                with suppress(Exception):  # `commit` has logged it and kept it for `status`
                    self.commit(open_files=False)
                next_commit = max(next_commit, time.monotonic() + INTERVAL / 4)
            # A commit has just looked at the head, and a look at a bucket is a request.
            if staleness is not None and epoch == overlay.epoch:
                try:
                    self.refresh()
                except Exception as error:
                    log.debug("no refresh: %s", describe(error), exc_info=not is_expected(error))
            epoch = overlay.epoch

    def refresh(self) -> None:
        """See what others have committed."""
        with self.turn:
            self.tree.store.refresh()
            self.tree.follow_head()
