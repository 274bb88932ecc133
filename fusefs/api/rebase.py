"""Moving uncommitted changes onto a tree that others have changed since their base."""

from msgspec.structs import replace

from backends import arrays
from backends.changes import Content
from backends.common.paths import split
from backends.merges import Clashed
from backends.tree import BytesReader, Info, Tree, join
from fusefs.api.records import Record, Records
from fusefs.commands.diff import differences, differs, same_content


def rebase(ours: Records, onto: Records) -> None:
    """Add our changes to `onto`, or raise `Clashed` and add none. `ours` stays as it is."""
    plan = _Rebase(ours, onto.base if onto.is_empty else onto)
    plan.enter(b"", ours.root)
    if plan.clashes:
        raise Clashed(plan.clashes)
    for path, record in plan.puts:
        onto.put(path, _copied(record))
    for path, mode in plan.modes:
        if info := onto.stat(path):
            onto.alter(path, replace(info, mode=mode))
    onto.replaces_head |= ours.replaces_head


class _Rebase:
    def __init__(self, ours: Records, theirs: Tree) -> None:
        self._ours, self._base, self._theirs = ours, ours.base, theirs
        self._has_old_tree = ours.store.traits.immutable_roots or ours.base is not ours.store.head
        self.puts: list[tuple[bytes, Record]] = []
        self.modes: list[tuple[bytes, int]] = []
        self.clashes = self._spoiled_chunks() if self._has_old_tree else set()

    def _spoiled_chunks(self) -> set[bytes]:
        base, ours, theirs = self._base, self._ours, self._theirs
        written = [each.path for each in ours.changes() if each.content]
        found = arrays.spoiled(base, theirs, written)
        for array in {split(path)[0] for path in written if arrays.is_metadata(path)}:
            changed = (each.path for each in differences(base, theirs, array) if each.kind != "D")
            found |= arrays.spoiled(base, ours, changed) if base.stat(array) else set()
        return found

    def enter(self, directory: bytes, record: Record) -> None:
        """Of a directory that both sides have."""
        old = self._base.stat(directory)
        if old and record.info and record.source is not None and record.info.mode != old.mode:
            self.modes.append((directory, record.info.mode))
        for name, each in (record.entries or {}).items():
            path = join(directory, name)
            now = self._theirs.stat(path)
            is_same_directory = each.source == path or not (each.source or self._was(path))
            if now and now.is_dir and each.entries is not None and is_same_directory:
                self.enter(path, each)
            elif not self._has_changed(path):
                self.clashes.update(filter(self._has_changed, _sources(each)))
                self.puts.append((path, each))
            elif (now or each.info) and not self._reconcile(path, each, now):
                self.clashes.add(path)

    def _was(self, path: bytes) -> Info | None:
        found = self._ours.found
        return found[path] if path in found else self._base.stat(path)

    def _has_changed(self, path: bytes) -> bool:
        old, now = self._was(path), self._theirs.stat(path)
        if old is None or now is None:
            return old is not now
        if not self._has_old_tree:
            return old.is_dir != now.is_dir or (not old.is_dir and old.stamp != now.stamp)
        if old == now and not old.is_dir:
            return False
        return old.nlink != now.nlink or differs(self._base, self._theirs, path)

    def _reconcile(self, path: bytes, record: Record, now: Info | None) -> bool:
        """Whether a file that both sides have changed can have the changes of both."""
        ours = record.content
        # Two appends of the same bytes are not the same change.
        if not (record.info and ours and now and now.is_file) or ours.old or now.link:
            return False
        theirs = self._theirs.open(path)
        if same_content(ours, theirs):
            return True
        if not (self._has_old_tree and arrays.is_metadata(path)):
            return False
        old = arrays.read(self._base, path)
        merged = arrays.merge_document(
            path, old, b"".join(ours.blocks()), b"".join(theirs.blocks())
        )
        if merged is not None:
            info = replace(record.info, size=len(merged))
            self.puts.append((path, Record(info, None, Content.of(BytesReader(merged)))))
        return merged is not None


def _sources(record: Record) -> list[bytes]:
    below = [path for each in (record.entries or {}).values() for path in _sources(each)]
    return [record.source, *below] if record.source else below


def _copied(record: Record) -> Record:
    if record.entries is None:
        return record
    return replace(record, entries={name: _copied(x) for name, x in record.entries.items()})
