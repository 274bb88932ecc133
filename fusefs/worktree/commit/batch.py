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
from collections import defaultdict, deque
from collections.abc import Collection
from contextlib import suppress
from itertools import islice

from msgspec.structs import replace

from backends import arrays
from backends.changes import Change, Content
from backends.errors import Damaged, StoreError
from backends.tree import Info, join, link_path
from fusefs.common.failures import errno_of, plain
from fusefs.worktree import conflicts
from fusefs.worktree.commit.arrays import fit, note_committed
from fusefs.worktree.commit.selection import SMALL_FILE, Purpose, Selection
from fusefs.worktree.ledger import Outcome, Unit
from fusefs.worktree.node import Home, Node, Place
from fusefs.worktree.overlay import Overlay

# Or a mount of a format that drops metadata would grow with every file that it ever wrote.
MOST_REMEMBERED = 200_000


class Batch:
    def __init__(self, overlay: Overlay, purpose: Purpose, only: Collection[Unit] | None) -> None:
        self._overlay, self._ledger, self._purpose = overlay, overlay.ledger, purpose
        self._is_shared = overlay.store.traits.staleness is not None
        self._changes: dict[bytes, Change] = {}
        self._outcomes: dict[Node, Outcome] = {}
        self._named: dict[Place, Node | None] = {}  # what the commit leaves at each edited name
        self._new_links = defaultdict[Node, list[Place]](list)  # the edited names of each
        self._paths: dict[Node, bytes | None] = {overlay.root: b""}
        self._merged: set[bytes] = set()  # the documents that came out with others' changes too
        self._contested = conflicts.prepare_commit(overlay) if self._is_shared else set()
        # Where others write too, each commit compares all that is pending with the head.
        parks = purpose is Purpose.SYNC and only is None and not self._is_shared
        if not parks or self._ledger.set_aside:
            self._ledger.unpark_all()
        self._hold_removed_files()
        self.selection = Selection(overlay, purpose, only)
        for unit, reason in self.selection.dependents.items():
            self._ledger.put_aside(unit, reason)
        self._take_all()
        if overlay.store.traits.shares_branch:
            fit(overlay, self._changes)
        edits = self._ledger.unparked_edits()
        self._destroyed = sum(edit.was.size for edit in edits.values() if edit.was)
        self._ledger.begin(self._outcomes, edits.keys() - self.selection.left_out)
        if parks and not self._ledger.set_aside:
            alone = self.selection.waiting_alone()
            self._ledger.park([node for node in alone if node not in self._outcomes])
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
        overlay, left_out = self._overlay, self.selection.left_out
        nodes = dict.fromkeys(self._ledger.unparked_nodes())
        for place in self._ledger.unparked_edits():
            directory, name = place
            if (node := (directory.edits or {})[name]) and node.info.link:
                self._new_links[node].append(place)
            if place in left_out or self._path_of(directory) is None:
                continue
            if node:
                nodes[node] = None
            elif directory.home is not None and overlay.stat_in_head(place) is not None:
                path = self._path(place)
                self._named[place] = None
                for each in (
                    conflicts.removals(overlay, place, path) if self._is_shared else (path,)
                ):
                    self._add(Change(each, None, contested=place in self._contested))
        for node in nodes:
            if node in left_out:
                continue
            if not node.is_removed:
                self._take(node)
            elif node.info.link:
                self._add(Change(link_path(node.info.link), None))
                self._outcomes[node] = Outcome(None, node.info)

    def _take(self, node: Node) -> None:
        overlay = self._overlay
        waits = node in self.selection.partial
        if waits and not self._has_other_changes(node):
            return
        draft = None if waits else node.draft
        # Only the edited names of a stored link matter, unless another writer contests the file.
        is_link = node.info.link and not (self._is_shared or node.is_contested)
        if node.info.nlink > 1 and not node.info.link and overlay.store.traits.hard_links:
            self._share(node)
        info = node.info
        if waits:
            # The old time goes with the old content, or rsync would take the file for up to date.
            info = replace(info, size=node.stored.size, mtime_ns=node.stored.mtime_ns)
        try:
            old = overlay.reader(node) if draft and draft.uses_old else None
        except (StoreError, OSError) as error:
            if is_loss(error):
                self._ledger.put_aside(node, plain(error))
            raise
        content = draft.content(old) if draft else None
        if node.is_contested and not waits:
            self._contested.update(node.names)
        source = node.home_path()
        names = tuple(self._new_links[node] if is_link else node.names)
        homes: tuple[Home, ...] = ((None, b""),) if node is overlay.root else names
        if info.link:
            homes = ((None, link_path(info.link)),)
            for place in names:
                if place in self._ledger.edits:
                    self._add(Change(self._path(place), info, contested=place in self._contested))
        for home in homes:
            contested = home in self._contested or (node.is_contested and not waits)
            self._add(Change(self._path(home), info, source, content, home == node.home, contested))
        if info.inode and node.home and node.home in self.selection.left_out:
            # What stays behind for now is a copy, and only one of the two can have the number.
            copy = replace(node.stored, inode=0)
            self._add(Change(self._path(node.home), copy, source, in_place=True))
        home = node.home if node.home in homes else homes[0]
        self._outcomes[node] = Outcome(home, info, draft, content, waits)
        for place in names:
            self._named[place] = node

    def _has_other_changes(self, node: Node) -> bool:
        def metadata(info: Info) -> object:
            return info.access, info.nlink, info.link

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
        return name if directory is None else join(self._path_of(directory) or b"", name)

    def _path_of(self, directory: Node) -> bytes | None:
        """In the tree that this commit makes. None if the directory will not be in it."""
        if directory not in self._paths:
            above: Node | None = directory
            below = []
            while above is not None and above not in self._paths:
                parent, name = self.selection.place_of(above) or (None, b"")
                below.append((above, name))
                above = parent
            path = None if above is None else self._paths[above]
            for node, name in reversed(below):
                path = self._paths[node] = None if path is None else join(path, name)
        return self._paths[directory]

    def _add(self, change: Change) -> None:
        self._changes[change.path] = change

    @property
    def growth(self) -> int:
        """About how many bytes it adds to the store, or turns into garbage."""
        is_whole = self._overlay.store.traits.rewrites_files
        return self._destroyed + sum(
            each.info.size if is_whole else each.draft.written
            for each in self._outcomes.values()
            if each.draft
        )

    def unreadable(self) -> list[Node]:
        """The files that build on bytes which are damaged or gone, and so cannot be stored."""
        contents = {node: each.content for node, each in self._outcomes.items()}
        return [node for node, content in contents.items() if content and _is_lost(content)]

    def units(self) -> list[Unit]:
        """What it holds, in an order in which each can be stored without those after it."""

        def rank(node: Node) -> tuple[int, int]:
            if node.info.is_dir:
                return 0, len(node.path())
            return 1 if node in self._ledger.synced else 2, bool(node.draft and node.draft.cut_at)

        deletions = set(self.selection.deletions()) - self.selection.left_out
        # Below a removed directory first, as it cannot go without them.
        places = [place for place in self._ledger.edits if place in deletions]
        places.sort(key=lambda place: -len(place[0].home_path() or b""))
        return [*sorted(self._outcomes, key=rank), *places]

    def abandon(self) -> None:
        self._ledger.fail()

    def settle(self, remember: bool) -> None:
        """The store has committed. With `remember`, keep the nodes that know more than it does."""
        overlay, store = self._overlay, self._overlay.store
        if self.changes:
            overlay.follow_head()
        self._ledger.succeed()
        for place in self._contested:
            if (node := self._named.get(place)) and not self._outcomes[node].is_partial:
                node.is_contested = False
        if remember and not (store.traits.hard_links and store.traits.keeps_metadata):
            for node in self._outcomes:
                has_copies = node.info.nlink > 1 and not store.traits.hard_links
                if not node.is_removed and (has_copies or not store.traits.keeps_metadata):
                    overlay.remembered[node] = None
            excess = max(len(overlay.remembered) - MOST_REMEMBERED, 0)
            for node in list(islice(overlay.remembered, excess)):
                del overlay.remembered[node]
        if self._purpose is Purpose.TIMER and store.traits.rewrites_files:
            for node, outcome in self._outcomes.items():
                if node.writers and outcome.draft and outcome.info.size > SMALL_FILE:
                    node.rewritten += outcome.info.size
        if self._is_shared and self.changes:
            self._read_back()
        self._note_what_names_hold()
        if store.traits.shares_branch:
            note_committed(overlay, self.changes, self._merged)

    def _read_back(self) -> None:
        """So that our own commit is not mistaken for another writer's.

        The commit stands whatever fails here. A node that is missed counts as contested.
        """
        for node, outcome in self._outcomes.items():
            with suppress(StoreError, OSError):
                found = self._overlay.stat_home(node)
                if found and found.mtime_ns != outcome.info.mtime_ns and self._is_merged(node):
                    self._merged.add(node.home_path() or b"")
                elif found and (not found.is_file or found.size == outcome.info.size):
                    node.stored = found
                if outcome.draft and (node.opens or node.draft):
                    self._overlay.reader(node)

    def _is_merged(self, node: Node) -> bool:
        path, content = node.home_path() or b"", self._outcomes[node].content
        if not (self._overlay.store.traits.shares_branch and arrays.is_metadata(path)):
            return False
        return not content or arrays.read(self._overlay.base, path) != b"".join(content.blocks())

    def _note_what_names_hold(self) -> None:
        """Of the names that have changed again meanwhile, the head now has what we stored."""
        if not self._ledger.edits:
            return
        linked = {each.info.link: node for node, each in self._outcomes.items() if each.info.link}
        for place, edit in self._ledger.unparked_edits().items():
            if place in self._named:
                ours = self._named[place]
                edit.was = self._outcomes[ours].info if ours else None
                edit.displaced = ours if ours and ours.info.is_dir else None
                if self._is_shared and not (ours and ours.home_path() in self._merged):
                    with suppress(StoreError, OSError):
                        edit.was = self._overlay.stat_in_head(place)
            elif edit.was and edit.was.link in linked:
                # A name that we first met during the commit, of a file that the commit changed.
                edit.was = linked[edit.was.link].stored


def paths_to_compare(overlay: Overlay) -> set[bytes]:
    """What making a batch will ask the head, for a caller that wants it cached beforehand."""
    paths = {node.home_path() for node in overlay.ledger.pending}
    for directory, name in overlay.ledger.edits:
        if (above := directory.home_path()) is not None:
            paths.add(join(above, name))
    return {path for path in paths if path is not None}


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
