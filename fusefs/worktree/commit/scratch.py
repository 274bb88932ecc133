"""A scratch mount: a working tree whose changes are never committed.

They stay where uncommitted changes always wait, in the ledger and the nameless spool, and so end
with the process however it ends. The store itself is open only to read.
"""

import errno
import os
from collections.abc import Callable, Sequence

from msgspec.structs import replace

from backends.changes import Change
from backends.common.xdg import cache_folder
from backends.errors import Refused
from backends.merges import OnClash
from backends.store import Store
from fusefs.worktree.commit.committer import Committer
from fusefs.worktree.commit.selection import Purpose
from fusefs.worktree.pinned import Pinned
from fusefs.worktree.tree import WorkTree

# The records of names that are gone are dropped when there may be this many, or more.
_FEW_EDITS = 1000


def refusal(what: str) -> Refused:
    return Refused(
        errno.EROFS,
        f"{what} is a scratch mount, whose writes never reach its store; "
        "keep them with 'fusefs copy', or name the store itself",
    )


class Scratch(Pinned):
    """A store that admits any change, whatever its format could keep, and commits none."""

    def __init__(self, store: Store, is_secret: bool) -> None:
        """`store` is open to read. With `is_secret`, the spool is encrypted."""
        origin = store.origin or store
        super().__init__(origin, store.head)
        traits, self.writable = origin.traits, True
        # A plain folder has no version to hold on to, so others' changes to it are followed.
        is_fixed = traits.immutable_roots or traits.remote
        self.traits = replace(
            traits,
            keeps_metadata=True,
            keeps_holes=True,
            keeps_inodes=True,
            is_encrypted=is_secret,
            staleness=None if is_fixed else traits.staleness,
        )

    def commit(
        self, changes: Sequence[Change], pause: Callable[[], None], on_clash: OnClash | None = None
    ) -> None:
        raise refusal("this")

    def refresh(self) -> None:
        if self.traits.staleness is not None:
            self.origin.refresh()
            self.head = self.origin.head

    def space(self) -> os.statvfs_result:
        return os.statvfs(cache_folder())


class ScratchCommitter(Committer):
    """Whoever relies on a commit is refused. `fsync`, the timer and unmounting succeed."""

    def __init__(self, tree: WorkTree, for_mount: bool = False) -> None:
        super().__init__(tree, for_mount)
        self._most_edits = _FEW_EDITS
        # A reader may hold a whole decoded file, and no commit will come to release it.
        tree.files.head_never_moves = tree.store.traits.staleness is None

    def commit(self) -> None:
        raise refusal("this")

    @property
    def has_nothing_to_sync(self) -> bool:
        return True

    @property
    def is_committing(self) -> bool:
        return False

    def oldest_change_seconds(self) -> float:
        """No change is waiting for a commit, so none is late, and none is to be rescued."""
        return 0.0

    @property
    def _needs_a_commit(self) -> bool:
        return len(self._ledger.edits) > self._most_edits

    def _commit(self, purpose: Purpose, retries: bool) -> None:
        """Forget the names that have come and gone, or each temporary file would cost memory."""
        with self.tree.lock:
            if self._needs_a_commit:
                for place, edit in list(self._ledger.edits.items()):
                    directory, name = place
                    is_free = (directory.edits or {})[name] is None
                    if is_free and (edit.was is None or directory.is_removed):
                        self._ledger.discard_name(place)
                self._most_edits = 2 * len(self._ledger.edits) + _FEW_EDITS

    def _compact_spool(self) -> None:
        # Counting the live bytes looks at every file, which the timer must not do for ever.
        if self.tree.files.compaction.is_due:
            super()._compact_spool()
