"""The owners and modes that a mount shows in place of the stored ones."""

import os
import stat
from typing import Any
from weakref import WeakSet

from backends.store import Store
from fusefs.worktree.node import Node


class Owners:
    """The kernel checks access by what is shown, so this also decides who may write."""

    def __init__(
        self, uid: int | None, gid: int | None, umask: int | None, kept_gids: frozenset[int]
    ) -> None:
        """None shows what is stored. So does `gid`, for an entry of one of `kept_gids`."""
        self._uid, self._gid, self._umask, self._kept_gids = uid, gid, umask, kept_gids
        self._made: WeakSet[Node] = WeakSet()

    @classmethod
    def of(
        cls,
        store: Store,
        is_private: bool,
        uid: int | None = None,
        gid: int | None = None,
        umask: int | None = None,
    ) -> "Owners | None":
        """None if everything is shown as it is stored."""
        kept_gids = frozenset[int]()
        # In a folder the owners are the host's, and it would refuse at the commit what we let in.
        if is_private and os.getuid() != 0 and store.writable and store.traits.keeps_metadata:
            uid = os.getuid() if uid is None else uid
            if gid is None:
                gid, kept_gids = os.getgid(), frozenset(os.getgroups())
        if (uid, gid, umask) == (None, None, None):
            return None
        return cls(uid, gid, umask, kept_gids)

    def _shown(self, uid: int, gid: int) -> tuple[int, int]:
        return (
            uid if self._uid is None else self._uid,
            gid if self._gid is None or gid in self._kept_gids else self._gid,
        )

    def show(self, entry: Any) -> None:
        """Alter a reply that has been filled with what is stored."""
        entry.st_uid, entry.st_gid = self._shown(entry.st_uid, entry.st_gid)
        if self._umask is not None:
            entry.st_mode = stat.S_IFMT(entry.st_mode) | 0o777 & ~self._umask

    def on_made(self, node: Node) -> None:
        stored = node.info.uid, node.info.gid
        if self._shown(*stored) != stored:
            self._made.add(node)

    def to_store(self, node: Node, fields: dict[str, int]) -> dict[str, int]:
        """Leave out an owner that is shown already, as `cp -a` and editors set what they saw.

        An entry that was made here has no earlier owner to lose, and takes any that it is given.
        """
        if node in self._made:
            return fields
        uid, gid = self._shown(node.info.uid, node.info.gid)
        return dict(fields.items() - {("uid", uid), ("gid", gid)})
