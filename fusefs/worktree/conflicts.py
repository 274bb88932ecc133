"""Keeping a working tree true when others change the head too (`Traits.staleness`).

A node remembers what the head had at its home (`stored`), and an edit what the head had at its name
(`was`). When the head differs from that, another writer has been there. Two things must then hold:

- A program that has a file open goes on reading one version, and the kernel's cached pages are
  never wrong. So the changed file becomes a new node, and the old one is superseded.
- Our uncommitted changes are never dropped. They are marked as contested, and the store decides
  what follows, since only it knows whether it can keep both versions.

Nothing tells us of others' changes, and a walk would cost too much. So a node is compared when it
is next used (`catch_up`), and all that is pending is compared before a commit (`prepare_commit`).
"""

import errno
import stat
from collections.abc import Iterator
from contextlib import suppress

from msgspec.structs import replace

from backends.errors import Refused, StoreError
from backends.tree import Bytes, Info, Reader, Tree, join
from fusefs.worktree.content.draft import Draft
from fusefs.worktree.ledger import State
from fusefs.worktree.node import Node, Place
from fusefs.worktree.overlay import Overlay
from fusefs.worktree.waits import ask


def same_entry(one: Info | None, other: Info | None) -> bool:
    """Whether two looks at a path saw the same thing. What is in a directory does not count."""
    if one is None or other is None:
        return one is other
    if stat.S_IFMT(one.mode) != stat.S_IFMT(other.mode):
        return False
    if not one.is_file:
        return (one.target, one.rdev) == (other.target, other.rdev)
    if one.stamp is not None:
        return one.stamp == other.stamp
    return (one.size, one.mtime_ns, one.ctime_ns) == (other.size, other.mtime_ns, other.ctime_ns)


def catch_up(overlay: Overlay, node: Node, fresh: Info | None) -> bool:
    """Bring a node in line with what its home holds now. False if it is no longer there."""
    if node.home is None or node.is_removed:
        return True
    if fresh == node.stored:
        # A hard link's other names may have gone, so it is checked at every lookup.
        node.checked = -1 if node.info.link else overlay.generation
        return True
    overlay.watcher.on_changed(node)
    state = overlay.ledger.state(node)
    if same_entry(node.stored, fresh):
        assert fresh is not None
        if state is State.COMMITTED:
            # A host gives an entry the ctime of our commit. That must not pass for a later change.
            is_unchanged = fresh.ctime_ns == node.stored.ctime_ns
            node.stored = fresh
            if node not in overlay.remembered:
                node.info = replace(fresh, ctime_ns=node.info.ctime_ns) if is_unchanged else fresh
        return True
    if overlay.store.traits.keeps_both and fresh and fresh.is_file and not node.draft:
        overlay.stale_reads.on_changed_by_others(node)
    if node.info.is_dir:
        if _holds_our_changes(overlay, node):
            _make_anew(overlay, node)
            return True
    elif node.draft or node.writers or state is State.COMMITTING:
        return True
    elif state is State.COMMITTED:
        if _follow_append(overlay, node, fresh):
            return True
    elif node.info.is_file and fresh and fresh.is_file:
        _carry_over(overlay, node, fresh)
    elif node.reader or not node.info.is_file:
        return True
    supersede(overlay, node)
    return False


def _carry_over(overlay: Overlay, node: Node, fresh: Info) -> None:
    """We changed only its name or metadata, and they its content: both stand, on a new node."""
    ours = {
        field: getattr(node.info, field)
        for field in ("mode", "uid", "gid", "xattrs")
        if getattr(node.info, field) != getattr(node.stored, field)
    }
    successor = Node(fresh, fresh, node.home)
    nlink = fresh.nlink + node.info.nlink - node.stored.nlink if fresh.link else len(node.names)
    for place in node.names:
        overlay.set_name(place, successor)
    if fresh.link:
        overlay.linked[fresh.link] = successor
    overlay.touch(successor, nlink=nlink, **ours)


def _holds_our_changes(overlay: Overlay, directory: Node) -> bool:
    nodes = overlay.ledger.uncommitted() + [node for node in overlay.loaded.nodes() if node.writers]
    return any(node.is_within(directory) for node in nodes)


def _make_anew(overlay: Overlay, node: Node) -> None:
    """Have the next commit store the node as a new entry, since the head has lost the old one."""
    for place in node.names:
        overlay.set_name(place, node)
    overlay.ledger.disown(node)


def _follow_append(overlay: Overlay, node: Node, fresh: Info | None) -> bool:
    path = node.home_path()
    if path is None or fresh is None or not (fresh.is_file and node.info.is_file):
        return False
    with suppress(StoreError):
        has_grown = fresh.size > node.stored.size
        older = node.reader or (overlay.watcher.old_version(node) if has_grown else None)
        if older and (reader := ask(_open_if_appended, overlay.base, path, older)):
            node.reader, node.stored, node.info = node.reader and reader, fresh, fresh
            return True
    return False


def _open_if_appended(tree: Tree, path: bytes, older: Reader) -> Reader | None:
    reader = tree.open(path)
    return reader if reader.extends(older) else None


def supersede(overlay: Overlay, node: Node) -> None:
    overlay.watcher.on_superseded(node)
    for place in node.names:
        if place in overlay.ledger.edits:
            overlay.set_name(place, None)
        else:
            overlay.unload(place)
    if overlay.linked.get(node.info.link) is node:
        del overlay.linked[node.info.link]
    overlay.ledger.discard(node)
    overlay.remembered.pop(node, None)
    node.info = replace(node.info, nlink=0, link=0)
    node.is_superseded = True
    overlay.ledger.disown(node)


def prepare_commit(overlay: Overlay) -> set[Place]:
    """Make our changes fit the head as it is now. Returns the names that others changed too."""
    _revive_directories(overlay)
    contested: set[Place] = set()
    ledger = overlay.ledger
    for node in list(ledger.pending):
        if node.home and not node.info.is_dir and not node.is_removed:
            with overlay.setting_aside(node):
                contested.update(_compare_file(overlay, node))
    # Parents first: a directory that turns out to exist may have entries that collide too.
    for place in sorted(ledger.edits, key=lambda place: len(place[0].path())):
        if not place[0].is_removed and place[0].home and place not in ledger.set_aside:
            with overlay.setting_aside(place):
                if _has_clashed(overlay, place):
                    contested.add(place)
    return contested


def _compare_file(overlay: Overlay, node: Node) -> tuple[Place, ...]:
    """Its names, if they are contested."""
    names, fresh = tuple(node.names), overlay.stat_home(node)
    if same_entry(node.stored, fresh) or not catch_up(overlay, node, fresh):
        return ()
    _keep_our_version(overlay, node)
    return names


def _has_clashed(overlay: Overlay, place: Place) -> bool:
    directory, name = place
    edit, fresh = overlay.ledger.edits[place], overlay.stat_in_head(place)
    ours = (directory.edits or {})[name]
    both_made_it = fresh and fresh.is_dir and edit.was is None
    if fresh and both_made_it and ours and ours.info.is_dir and ours.home is None:
        overlay.ledger.adopt(ours, place, fresh)
        edit.was = fresh
        return False
    if ours is None and edit.was is None:
        overlay.ledger.discard_name(place)
        return False
    return not same_entry(edit.was, fresh) or bool(ours and any(_unseen_entries(overlay, place)))


def _revive_directories(overlay: Overlay) -> None:
    """Bring back the directories that others have removed from above our changes."""
    seen = set()
    for node in list(overlay.ledger.pending):
        for directory in (node, *(parent for parent, _ in node.names)):
            while directory.names and directory.info.is_dir and directory not in seen:
                seen.add(directory)
                with overlay.setting_aside(node):
                    fresh = overlay.stat_home(directory)
                    if directory.home and not same_entry(directory.stored, fresh):
                        _make_anew(overlay, directory)
                directory = directory.names[0][0]


class _Lost(Reader):
    def read(self, offset: int, size: int) -> Bytes:
        raise Refused(errno.ESTALE, "another writer has removed a file that was being changed")


def _keep_our_version(overlay: Overlay, node: Node) -> None:
    if node.info.is_file:
        draft = node.draft or Draft(node.info.size)
        if draft.uses_old:
            try:
                draft.detach(overlay.reader(node))
            except Refused:
                draft.detach(_Lost())
        node.draft = draft
    _make_anew(overlay, node)


def removals(overlay: Overlay, place: Place, path: bytes) -> Iterator[bytes]:
    """The paths to remove for a removed name: not a directory that others have since added to."""
    directory = overlay.ledger.edits[place].displaced
    if directory is None or not any(_unseen_entries(overlay, place)):
        yield path
        return
    for name in directory.edits or ():
        below = (directory, name)
        if (info := overlay.stat_in_head(below)) and _have_seen(overlay, below, info):
            yield from removals(overlay, below, join(path, name))


def _unseen_entries(overlay: Overlay, place: Place) -> Iterator[bytes]:
    """Entries of the head, below a directory that we removed, which we never saw."""
    pending = [place]
    while pending:
        place = pending.pop()
        directory = overlay.ledger.edits[place].displaced
        if directory is None or not directory.is_removed or directory.home != place:
            continue
        path = directory.home_path()
        if path is None or not same_entry(directory.stored, overlay.base.stat(path)):
            continue
        for name, info in overlay.base.list(path):
            if _have_seen(overlay, (directory, name), info):
                pending.append((directory, name))
            else:
                yield name


def _have_seen(overlay: Overlay, place: Place, info: Info) -> bool:
    """Whether the head's entry is one that we removed, and not another's under the same name."""
    edit = overlay.ledger.edits.get(place)
    return edit is not None and edit.was is not None and edit.was.is_dir == info.is_dir
