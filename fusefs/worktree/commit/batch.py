"""One commit's share of the changes.

The working tree records where each node is now and where the head has it. A store wants a list of
what each path is to become. A batch makes that list from the nodes, so however many steps led to a
state, the commit is one step from the head, and a file that came and went costs nothing.

Storing takes long, and programs go on meanwhile. The invariant is that `changes` never changes once
it is made: it holds copies of paths, Infos and extent lists, and bytes that are never overwritten.
So the tree's lock is needed only to make the batch, and to settle or abandon it afterwards.
"""

import errno
import secrets
from collections import deque
from contextlib import suppress

from msgspec.structs import replace

from backends.changes import Change, Content
from backends.errors import Damaged, StoreError
from backends.tree import Info, join, link_path
from fusefs.common.failures import errno_of
from fusefs.worktree import conflicts
from fusefs.worktree.ledger import Outcome
from fusefs.worktree.node import Home, Node, Place
from fusefs.worktree.overlay import Overlay


class Batch:
    def __init__(self, overlay: Overlay, open_files: bool) -> None:
        """Take all that is pending, apart from the drafts of open files unless they are wanted."""
        self._overlay, self._ledger = overlay, overlay.ledger
        self._open_files = open_files
        self._is_shared = overlay.store.staleness is not None
        self._changes: dict[bytes, Change] = {}
        self._outcomes: dict[Node, Outcome] = {}
        self._contents: dict[Node, Content] = {}
        self._named: dict[Place, Node] = {}  # what the commit puts at each name
        self._held: set[Place] = set()  # names that stay as the head has them
        self._removed: set[Place] = set()
        self._paths: dict[Node, bytes] = {}
        self._contested = conflicts.prepare_commit(overlay) if self._is_shared else set()
        self._hold_removed_files()
        self._take_all()
        self._ledger.begin(self._outcomes, self._ledger.edits.keys() - self._held)
        overlay.old_files_edited = 0
        self.changes = [self._changes[path] for path in sorted(self._changes)]

    def _hold_removed_files(self) -> None:
        """A removed file that is still in use needs its content after the head has lost it."""
        for node in list(self._overlay.removed):
            if node.home is not None:
                with suppress(StoreError, OSError):
                    self._overlay.reader(node)
                self._ledger.disown(node)
        self._overlay.removed.clear()

    def _take_all(self) -> None:
        overlay = self._overlay
        nodes = dict.fromkeys(self._ledger.uncommitted())
        for place in self._ledger.edits:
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
                self._outcomes[node] = Outcome(None, node.info)

    def _take(self, node: Node) -> None:
        overlay = self._overlay
        draft = node.draft
        waits = draft is not None and self._must_wait(node)
        if waits:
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
        content = draft.content(overlay.reader(node) if draft.uses_old else None) if draft else None
        source = node.home_path()
        homes: tuple[Home, ...] = ((None, b""),) if node is overlay.root else node.names
        if info.link:
            homes = ((None, link_path(info.link)),)
            for place in node.names:
                if place in self._ledger.edits:
                    self._add(Change(self._path(place), info, contested=place in self._contested))
        for home in homes:
            contested = home in self._contested
            self._add(Change(self._path(home), info, source, content, home == node.home, contested))
        home = node.home if node.home in homes else homes[0]
        self._outcomes[node] = Outcome(home, info, draft, waits)
        if content:
            self._contents[node] = content
        if self._is_shared:
            self._named.update(dict.fromkeys(node.names, node))

    def _must_wait(self, node: Node) -> bool:
        if node in self._ledger.set_aside:
            return True
        if self._open_files or self._ledger.is_due(node) or not node.writers:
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

        has_moved = any(place in self._ledger.edits for place in node.names)
        has_left = not node.info.link and node.home not in node.names
        return has_moved or has_left or metadata(node.info) != metadata(node.stored)

    def _share(self, node: Node) -> None:
        """Give the file a link id. Only now, since git and zarr unlink most links again at once."""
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
        return [node for node, content in self._contents.items() if _is_lost(content)]

    def abandon(self) -> None:
        self._ledger.fail()

    def settle(self, remember: bool) -> None:
        """The store has committed. With `remember`, keep the nodes that know more than it does."""
        overlay, store = self._overlay, self._overlay.store
        if self.changes:
            overlay.follow_head()
        self._ledger.succeed()
        if remember and not (store.hard_links and store.keeps_metadata):
            for node in self._outcomes:
                has_copies = node.info.nlink > 1 and not store.hard_links
                if not node.is_removed and (has_copies or not store.keeps_metadata):
                    overlay.remembered.add(node)
        if self._is_shared and self.changes:
            self._note_what_was_stored()

    def _note_what_was_stored(self) -> None:
        """Read back what we stored, so that our own commit is not mistaken for another writer's.

        The commit stands whatever fails here. A node that is missed counts as contested.
        """
        overlay = self._overlay
        stored = {node: each.info for node, each in self._outcomes.items() if each.home}
        for node, info in stored.items():
            with suppress(StoreError, OSError):
                found = overlay.stat_home(node)
                if found and (not found.is_file or found.size == info.size):
                    node.stored = found
                if node in self._contents and (node.opens or node.draft):
                    overlay.reader(node)
        linked = {info.link: node for node, info in stored.items() if info.link}
        for place, edit in self._ledger.edits.items():
            if place in self._named or place in self._removed:
                ours = self._named.get(place)
                edit.was = stored[ours] if ours else None
                edit.displaced = ours if ours and ours.info.is_dir else None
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
