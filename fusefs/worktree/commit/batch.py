"""One commit's share of the changes: frozen before it runs, and settled when it has."""

import errno
import secrets
from collections import deque
from collections.abc import Collection
from contextlib import suppress

from msgspec import Struct
from msgspec.structs import replace

from backends.changes import Change, Content
from backends.errors import Damaged, StoreError
from backends.tree import Info, join, link_path
from fusefs.common.failures import errno_of
from fusefs.worktree import conflicts
from fusefs.worktree.draft import Draft
from fusefs.worktree.node import Home, Node, Place
from fusefs.worktree.overlay import Overlay


class _Frozen(Struct):
    node: Node
    home: Home
    places: tuple[Place, ...]
    info: Info
    draft: Draft | None
    content: Content | None
    was_due: bool


class Batch:
    """Made, settled and abandoned under the working tree's lock. Only `changes` is read without."""

    def __init__(self, overlay: Overlay, open_files: bool, skip: Collection[Node] = ()) -> None:
        """Take everything, apart from the drafts of `skip` and, unless asked, of open files."""
        self._overlay = overlay
        self._open_files, self._skip = open_files, skip
        self._is_shared = overlay.store.staleness is not None
        self._changes: dict[bytes, Change] = {}
        self._frozen: list[_Frozen] = []
        self._waiting: set[Node] = set()  # these stay dirty
        self._held: set[Place] = set()  # and these names stay as the head has them
        self._removed: set[Place] = set()
        self._paths: dict[Node, bytes] = {}
        self._contested = conflicts.prepare_commit(overlay) if self._is_shared else set()
        self._hold_removed_files()
        try:
            self._take_all()
        except BaseException:
            self.abandon()
            raise
        overlay.committing = {frozen.node for frozen in self._frozen}
        self._generation = overlay.generation
        overlay.generation += 1
        self.changes = [self._changes[path] for path in sorted(self._changes)]

    def _hold_removed_files(self) -> None:
        """A removed file that is still in use needs its content after the head has lost it."""
        for node in list(self._overlay.removed):
            if node.home is not None:
                with suppress(StoreError, OSError):
                    self._overlay.reader(node)
                node.home = None
        self._overlay.removed.clear()

    def _take_all(self) -> None:
        overlay = self._overlay
        nodes = dict.fromkeys(overlay.dirty)
        for place in overlay.edits:
            directory, name = place
            if directory.is_removed:
                continue
            if node := (directory.edits or {})[name]:
                nodes[node] = None
            elif directory.home is not None and overlay.stat_in_head(place) is not None:
                path = self._path(place)
                self._removed.add(place)
                for each in (
                    conflicts.removals(overlay, place, path) if self._is_shared else (path,)
                ):
                    self._add(Change(each, None, contested=place in self._contested))
        for node in nodes:
            if not node.is_removed:
                self._take(node)
            elif node.info.link:
                self._add(Change(link_path(node.info.link), None))

    def _take(self, node: Node) -> None:
        overlay = self._overlay
        draft = node.draft
        waits = draft is not None and self._must_wait(node)
        if waits:
            self._waiting.add(node)
            if node.home is None:
                self._held.update(node.names)
                return
            if not self._has_other_changes(node):
                return
            draft = None
        if node.info.nlink > 1 and not node.info.link and overlay.store.hard_links:
            self._share(node)
        info = node.info
        if waits:
            # The old time goes with the old content, or rsync would take the file for up to date.
            info = replace(info, size=node.stored.size, mtime_ns=node.stored.mtime_ns)
        content = draft.freeze(overlay.reader(node) if draft.uses_old else None) if draft else None
        source = node.home_path()
        homes: tuple[Home, ...] = ((None, b""),) if node is overlay.root else node.names
        if info.link:
            homes = ((None, link_path(info.link)),)
            for place in node.names:
                if place in overlay.edits:
                    self._add(Change(self._path(place), info, contested=place in self._contested))
        for home in homes:
            contested = home in self._contested
            self._add(Change(self._path(home), info, source, content, home == node.home, contested))
        home = node.home if node.home in homes else homes[0]
        assert home is not None
        self._frozen.append(_Frozen(node, home, node.names, info, draft, content, node.due))
        node.due = False

    def _must_wait(self, node: Node) -> bool:
        if node in self._skip:
            return True
        if self._open_files or node.due or not node.writers:
            return False
        if node.home is not None:
            return True
        # Whatever stood at its name stays for now. A directory or a hard link cannot stay, having
        # perhaps moved, so then the new content goes in after all.
        standing = (self._overlay.stat_in_head(place) for place in node.names)
        return not any(info and (info.is_dir or info.link) for info in standing)

    def _has_other_changes(self, node: Node) -> bool:
        def metadata(info: Info) -> object:
            return info.mode, info.uid, info.gid, info.xattrs, info.nlink, info.link

        has_moved = any(place in self._overlay.edits for place in node.names)
        has_left = not node.info.link and node.home not in node.names
        return has_moved or has_left or metadata(node.info) != metadata(node.stored)

    def _share(self, node: Node) -> None:
        """Decided only now, since most links are unlinked again at once (git, zarr)."""
        node.info = replace(node.info, link=secrets.randbits(63) or 1)
        self._overlay.linked[node.info.link] = node
        for place in node.names:
            self._overlay.set_name(place, node)

    def _path(self, home: Home) -> bytes:
        directory, name = home
        if directory is None:
            return name
        if directory not in self._paths:
            self._paths[directory] = directory.path()
        return join(self._paths[directory], name)

    def _add(self, change: Change) -> None:
        self._changes[change.path] = change

    def unreadable(self) -> list[Node]:
        """The files that build on bytes which are damaged or gone, and so cannot be stored."""
        return [each.node for each in self._frozen if each.content and _is_lost(each.content)]

    def abandon(self) -> None:
        self._overlay.committing = set()
        for frozen in self._frozen:
            frozen.node.due |= frozen.was_due
            if frozen.draft:
                frozen.draft.since = None

    def settle(self, remember: bool) -> None:
        """The store has committed: move each node's home, and forget what is now in the head."""
        overlay, store = self._overlay, self._overlay.store
        overlay.committing = set()
        if self.changes:
            overlay.follow_head()
        for frozen in self._frozen:
            node = frozen.node
            node.home, node.stored = frozen.home, frozen.info
            if frozen.draft:
                since = frozen.draft.since
                node.draft = since if since and since.touched else None
                node.reader = None
            has_copies = node.info.nlink > 1 and not store.hard_links
            if remember and not node.is_removed and (has_copies or not store.keeps_metadata):
                overlay.remembered.add(node)
        for node, generation in list(overlay.dirty.items()):
            if generation <= self._generation and node not in self._waiting:
                del overlay.dirty[node]
        for place, edit in list(overlay.edits.items()):
            if edit.generation <= self._generation and place not in self._held:
                overlay.clear_edit(place)
        if self._is_shared and self.changes:
            self._note_what_was_stored()

    def _note_what_was_stored(self) -> None:
        """So that our own commit is not mistaken for another writer's.

        The commit stands whatever fails here. A node that is missed counts as contested.
        """
        overlay = self._overlay
        for frozen in self._frozen:
            node = frozen.node
            with suppress(StoreError, OSError):
                found = overlay.stat_home(node)
                if found and (not found.is_file or found.size == frozen.info.size):
                    node.stored = found
                if frozen.draft and (node.opens or node.draft):
                    overlay.reader(node)
        stored = {place: frozen for frozen in self._frozen for place in frozen.places}
        linked = {frozen.info.link: frozen.node for frozen in self._frozen if frozen.info.link}
        for place, edit in overlay.edits.items():
            if place in stored or place in self._removed:
                ours = stored.get(place)
                edit.was = ours.info if ours else None
                edit.displaced = ours.node if ours and ours.info.is_dir else None
                with suppress(StoreError, OSError):
                    edit.was = overlay.stat_in_head(place)
            elif edit.was and edit.was.link in linked:
                # A name that we first met during the commit, of a file that the commit changed.
                edit.was = linked[edit.was.link].stored


def is_loss(error: BaseException) -> bool:
    """True of an error that is about certain bytes, and that waiting will not cure."""
    return isinstance(error, Damaged) or errno_of(error) == errno.ESTALE


def _is_lost(content: Content) -> bool:
    try:
        for start, end in content.data_ranges():
            deque(content.blocks(start, end), maxlen=0)
    except (StoreError, OSError) as error:
        return is_loss(error)
    return False
