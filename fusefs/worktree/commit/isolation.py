"""Finding the change that makes a commit fail, so that it can be set aside.

A store need not say which change it choked on, and for a failure of the host it cannot. So the
changes are committed in parts, which halve after a failure and double after a success. One bad
change among n costs about 2 log n commits, and all the others are stored on the way.
"""

import errno
import itertools
from collections.abc import Callable, Collection

from backends.errors import Damaged, Refused, StoreError, Unsupported
from backends.store import Store
from fusefs.common.failures import errno_of, is_expected, plain
from fusefs.worktree.ledger import Unit
from fusefs.worktree.tree import WorkTree

NO_ROOM = (errno.ENOSPC, errno.EDQUOT)
# After this many bad changes in a row, the rest is left to the next commit.
_MOST_IN_A_ROW = 64
_ABOUT_THE_STORE = {
    *(errno.EROFS, errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.EBUSY, errno.ESTALE),
    *(errno.ENOTCONN, errno.ETIMEDOUT, *NO_ROOM),
}
_DENIED = (errno.EACCES, errno.EPERM)

# Commits only the units given, or all. It says whether that changed the store, and if it fails it
# puts the units that it held in the list.
CommitBatch = Callable[[Collection[Unit] | None, list[Unit]], bool]


def may_be_about_a_change(error: Exception, store: Store) -> bool:
    """False if no commit could succeed now, as with a full disk or a network that is down."""
    if isinstance(error, Refused | OSError):
        is_the_disk = isinstance(error, OSError) and error.errno in (None, errno.EIO)
        are_the_keys = store.traits.remote and error.errno == errno.EACCES
        return not (error.errno in _ABOUT_THE_STORE or is_the_disk or are_the_keys)
    is_a_bug = not is_expected(error) and not isinstance(error, MemoryError)
    return is_a_bug or isinstance(error, Damaged | Unsupported)


class Isolation:
    """One commit, with all the tries that it takes."""

    def __init__(self, tree: WorkTree, commit_batch: CommitBatch, may_search: bool) -> None:
        """Without `may_search`, a failure is the caller's unless the batch names its cause."""
        self._ledger, self._lock, self._store = tree.overlay.ledger, tree.lock, tree.store
        self._commit_batch, self._may_search = commit_batch, may_search
        self._set_aside_before = set(self._ledger.set_aside)

    def commit(self) -> None:
        """Store what is pending, and set aside what fails."""
        self._commit(known=())

    def retry_set_aside(self) -> None:
        with self._lock:
            reasons = dict(self._ledger.set_aside)
            self._ledger.try_again(reasons)
        try:
            self._commit(self._set_aside_before)
        except Exception as error:
            if not may_be_about_a_change(error, self._store):
                raise
            for unit, reason in reasons.items():  # too many to try at once
                self._put_aside(unit, reason)
            if not self._ledger.set_aside:
                raise
            self._commit(self._set_aside_before)

    def _commit(self, known: Collection[Unit]) -> None:
        """`known` are the units that have failed before."""
        aside, units, found = self._ledger.set_aside, list[Unit](), list[Unit]()
        is_sound = False
        for attempt in itertools.count():
            count = len(aside)
            try:
                self._commit_batch(None, units)
                return
            except Exception as error:
                if len(aside) > count:
                    continue  # the batch has told which files cannot be read
                if not (self._may_search and may_be_about_a_change(error, self._store)):
                    raise
                if not units:
                    if attempt:
                        raise
                    continue  # what it held has been undone meanwhile
                is_sound |= self._search(units, found)
                if not is_sound and any(unit not in known for unit in found):
                    with self._lock:
                        self._ledger.try_again(set(aside).difference(known))
                    raise
                # Else once more: what depends on the last bad change is still only pending.
                if len(aside) <= count:
                    return

    def _search(self, units: list[Unit], found: list[Unit]) -> bool:
        """Commit the units in parts, and add the bad ones to `found`.

        Returns False if nothing was stored and the cause may be the store's own permissions.
        """
        tried: set[Unit] = set()
        step, failures = len(units) // 2, 0
        has_stored, is_denied = False, False
        while units:
            step = max(1, min(step, len(units)))
            try:
                has_stored |= self._commit_batch(tried.union(units[:step]), [])
            except Exception as error:
                if not may_be_about_a_change(error, self._store) or failures == _MOST_IN_A_ROW:
                    raise
                is_denied |= errno_of(error) in _DENIED
                if step == 1:
                    found.append(units.pop(0))
                    self._put_aside(found[-1], plain(error))
                    failures += 1
                step //= 2
            else:
                tried.update(units[:step])
                del units[:step]
                step, failures = 2 * step, 0
        return has_stored or not is_denied

    def _put_aside(self, unit: Unit, reason: StoreError) -> None:
        with self._lock:
            self._ledger.put_aside(unit, reason)
