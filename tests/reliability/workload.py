"""A program that writes to a mount, and knows which states a crash may leave it."""

import os
import random
import re
import zlib
from collections import deque
from contextlib import contextmanager

from msgspec import Struct
from msgspec.structs import replace

from tests.reliability.kinds import NPY_HEADER, noise, npy_header
from tests.trees import contents, folder_contents

_NAMES = [b"a.npy", b"b.npy", b"c", b"d.txt"]
_FOLDERS = [b"x", b"y"]
_DRAFT = b"draft"


class State(Struct, frozen=True):
    files: dict  # as `tests.trees.contents` gives them
    snapshots: dict  # the same for each name

    def __repr__(self):
        def brief(files):
            return {
                path: (len(data), zlib.crc32(data)) if isinstance(data, bytes) else data
                for path, data in sorted(files.items())
            }

        return repr((brief(self.files), {name: brief(x) for name, x in self.snapshots.items()}))


def stored_state(store):
    names = store.snapshots() if store.traits.immutable_roots else {}
    snapshots = {name: contents(store.tree(root.id)) for name, root in names.items()}
    return State(contents(store.head), snapshots)


def mounted_state(top):
    folder = top / ".snapshots"
    names = os.listdir(folder) if folder.is_dir() else []
    return State(folder_contents(top), {name: folder_contents(folder / name) for name in names})


class Workload:
    """Works in `folder` of a mount. `allowed` is the last durable state, and each one since."""

    def __init__(self, seed, mounted, folder, snapshots, sizes, in_place=True, alone=True):
        """Another writer's snapshot may catch a write in place half done, and rightly so."""
        self._rng, self._sizes, self._takes_snapshots = random.Random(seed), sizes, snapshots
        self._is_alone = alone
        self._mounted, self._folder = mounted, folder + b"/"
        self._top = os.path.join(os.fsencode(mounted), self._folder)
        self._edits = [self._save, self._save, self._remove, self._rename, self._move_folder]
        self._edits += [self._overwrite, self._overwrite, self._append] * in_place
        self.allowed = [State({}, {})]
        self._has_renamed = False  # since the last sync
        self._recent = deque(maxlen=8)
        self.syncs = self.edits = 0  # those that returned
        self.is_syncing = False
        self.on_durable = lambda: None

    def begin(self):
        os.mkdir(self._top)
        for name in _NAMES[1:3]:
            self._save(name)
        self.sync()

    def own_part(self, state):
        def own(files):
            inside = (path for path in files if path.startswith(self._folder))
            found = {path.removeprefix(self._folder): files[path] for path in inside}
            # Nothing is promised of a file that was still being made.
            found.pop(_DRAFT, None)
            return found

        snapshots = state.snapshots if self._takes_snapshots else {}
        return State(own(state.files), {name: own(files) for name, files in snapshots.items()})

    def resume(self, state):
        """Go on from what a crash left."""
        found = self.own_part(state)
        assert found in self.allowed or self._is_between(found), "\n".join(
            map(str, [found, "is none of", *self.allowed, "after", *self._recent])
        )
        self.allowed, self.is_syncing = [found], False
        self._has_renamed = False

    def _is_between(self, found):
        """While a file is open, another writer's fsync leaves out our deletions and replacements.

        Each path then holds what it held at some step, and no file that stayed is missing.
        """

        def by_path(files):
            return {re.sub(rb"^[xy]\b", b"folder", path): data for path, data in files.items()}

        ours, steps = by_path(found.files), [by_path(each.files) for each in self.allowed]
        stayed = set.intersection(*(set(each.values()) for each in steps))
        return (
            not self._is_alone
            and len(ours) == len(found.files)
            and found.snapshots in [each.snapshots for each in self.allowed]
            and stayed <= set(ours.values())
            and all(
                ours.get(path, False) in [each.get(path, False) for each in steps]
                for path in set(ours).union(*steps)
            )
        )

    def step(self):
        edit = self._rng.choice(self._edits)
        self._recent.append((edit.__name__, self.allowed[-1]))
        edit()
        self.edits += 1
        draw = self._rng.random()
        if draw < 0.15 and self._takes_snapshots:
            self.snapshot()
        elif draw < 0.5:
            self.sync()

    def sync_often(self, times):
        """Small saves with a sync after each, which a Got store comes to put in a journal."""
        sizes, self._sizes = self._sizes, [3000]
        for _ in range(times):
            self._save()
            self.sync()
        self._sizes = sizes

    def sync(self):
        with self._syncing("fsync of the folder"):
            self._sync_folders()

    def _sync_folders(self):
        below = [each for each in _FOLDERS if each in self.allowed[-1].files and not self._is_alone]
        for name in (b"", *below):
            fd = os.open(self._top + name, os.O_RDONLY)
            try:
                os.fsync(fd)
            finally:
                os.close(fd)

    def snapshot(self):
        """Take one, or delete the one that has the name."""
        name, last = self._rng.choice(["one", "two"]), self.allowed[-1]
        path, snapshots = self._mounted / ".snapshots" / name, dict(last.snapshots)
        if name in snapshots:
            self.sync()
            del snapshots[name]
        else:
            snapshots[name] = last.files
        self.allowed.append(replace(last, snapshots=snapshots))
        with self._syncing("snapshot"):
            path.mkdir() if name in snapshots else path.rmdir()

    @contextmanager
    def _syncing(self, how):
        self.is_syncing = True
        yield
        self._recent.append(how)
        self.on_durable()
        self.allowed, self.is_syncing = self.allowed[-1:], False
        self._has_renamed = False
        self.syncs += 1

    def _expect(self, changed=(), removed=()):
        """Said before the call, since a call that a kill cuts short may have taken effect."""
        last = self.allowed[-1]
        kept = {path: data for path, data in last.files.items() if path not in removed}
        self.allowed.append(replace(last, files=kept | dict(changed)))

    def _any_path(self):
        folders = [each + b"/" for each in _FOLDERS if each in self.allowed[-1].files]
        return self._rng.choice([b"", *folders]) + self._rng.choice(_NAMES)

    def _any_file(self):
        files = self.allowed[-1].files
        paths = sorted(path for path in files if files[path] is not None)
        if not paths:
            self._save()
            return self._any_file()
        path = self._rng.choice(paths)
        return path, files[path]

    def _noise(self):
        return noise(self._rng, self._rng.randint(1, self._rng.choice(self._sizes)))

    def _save(self, path=None):
        path, body = path or self._any_path(), self._noise()
        data = npy_header(len(body)) + body
        with open(self._top + _DRAFT, "wb") as file:
            file.write(data)
        self._has_renamed = True
        self._expect({path: data})
        os.rename(self._top + _DRAFT, self._top + path)

    def _remove(self):
        path, _ = self._any_file()
        self._expect(removed=[path])
        os.unlink(self._top + path)

    def _rename(self):
        (old, data), new = self._any_file(), self._any_path()
        self._has_renamed = True
        self._expect({new: data}, [old])
        os.rename(self._top + old, self._top + new)

    def _move_folder(self):
        files = self.allowed[-1].files
        old, new = _FOLDERS if _FOLDERS[0] in files else _FOLDERS[::-1]
        if old not in files:
            self._expect({old: None})
            os.mkdir(self._top + old)
            return
        moved = [path for path in files if path.split(b"/")[0] == old]
        self._has_renamed = True
        self._expect({new + path[len(old) :]: files[path] for path in moved}, moved)
        os.rename(self._top + old, self._top + new)

    def _overwrite(self):
        path, data = self._any_file()
        offset = self._rng.randrange(NPY_HEADER, len(data))
        self._write(path, data, [(offset, self._noise()[: len(data) - offset])])

    def _append(self):
        (path, data), more = self._any_file(), self._noise()
        header = npy_header(len(data) + len(more) - NPY_HEADER)
        self._write(path, data, [(len(data), more), (0, header)])

    def _write(self, path, data, pieces):
        for offset, piece in pieces:
            data = data[:offset] + piece + data[offset + len(piece) :]
        # The next commit takes a renamed file as it finds it, open or not.
        if self._has_renamed:
            self.sync()
        # Any other it leaves with the content last committed, while it is open.
        last, earlier = self.allowed[-1], {each.files[path] for each in self.allowed}
        self.allowed[-1:-1] = [replace(last, files=last.files | {path: old}) for old in earlier]
        self._expect({path: data})
        with open(self._top + path, "r+b", buffering=0) as file:
            for offset, piece in pieces:
                # A kill can cut a write short, and only the next one reports it.
                while piece:
                    count = os.pwrite(file.fileno(), piece, offset)
                    piece, offset = piece[count:], offset + count
            if self._rng.random() < 0.5:
                with self._syncing("fsync of the file"):
                    os.fsync(file.fileno())
                    if not self._is_alone:
                        self._sync_folders()
