"""From a process's system calls to the steps that they ask of the disk under one folder."""

import os

from tests.reliability.disk import ROOT, Image, Naming, Resize, Sync, Write
from tests.reliability.trace import Descriptor, Trace
from tests.trees import folder_contents


class Recording:
    """Begins while the process is idle, and takes what the folder then holds for durable."""

    def __init__(self, pid, top):
        self.start, self.steps = Image.of(top), []
        self.trace = Trace(pid, f"{top}.trace")
        self._top, self._now = os.fsencode(top), Image(self.start.nodes)
        self._offsets, self._deleted = {}, {}

    def finish(self):
        for call in self.trace.calls():
            self._follow(call)
        # Proof that no write went unrecorded. SQLite maps its -shm, but rebuilds it on opening.
        recorded, real = self._now.files(), folder_contents(self._top)
        paths = (path for path in recorded | real if not path.endswith(b"-shm"))
        assert [path for path in paths if recorded.get(path, 0) != real.get(path, 0)] == []

    def _follow(self, call):
        match call.name, *call.arguments:
            case "openat", _, _, flags, *_:
                self._open(call.result, flags)
            case "lseek", file, *_:
                self._offsets[file.number] = call.result
            case "write", file, data, _:
                offset = self._offsets.get(file.number)
                self._write(file, offset, data[: call.result])
                if offset is not None:
                    self._offsets[file.number] += call.result
            case "pwrite64" | "pwritev" | "pwritev2", file, data, _, offset, *_:
                self._write(file, offset, data[: call.result])
            case "copy_file_range", source, start, file, offset, *_:
                data = self._now.nodes[self._node(source)]
                self._write(file, offset, data[start : start + call.result])
            case "ftruncate", file, size if (node := self._node(file)) is not None:
                self._add(Resize(node, size))
            case "fsync" | "fdatasync", file if (node := self._node(file)) is not None:
                self._add(Sync(node, call.position))
            case "syncfs", _:
                self._add(Sync(None, call.position))
            case "mkdir" | "mkdirat", *_:
                self._make(*_paths(call), {})
            case "rename" | "renameat" | "renameat2", *_:
                old, new = _paths(call)
                self._name({old: None, new: self._find(old)})
            case "link" | "linkat", *_:
                old, new = _paths(call)
                self._name({new: self._find(old)})
            case "unlink" | "unlinkat" | "rmdir", *_:
                (path,) = _paths(call)
                self._name({path: None}, emptied=self._find(path))

    def _open(self, file, flags):
        self._offsets[file.number] = None if "O_APPEND" in flags else 0
        node = self._node(file)
        if node is None and "O_CREAT" in flags:
            self._make(file.path, b"")
        elif node is not None and "O_TRUNC" in flags:
            self._add(Resize(node, 0))

    def _write(self, file, offset, data):
        if (node := self._node(file)) is not None:
            self._add(Write(node, len(self._now.nodes[node]) if offset is None else offset, data))

    def _make(self, path, empty):
        node = len(self._now.nodes)
        self.start.nodes[node] = self._now.nodes[node] = empty
        self._name({path: node})

    def _name(self, paths, emptied=None):
        names = {}
        for path, node in paths.items():
            if (folder := self._find(os.path.dirname(path))) is not None:
                names[folder, os.path.basename(path)] = node
                self._deleted[path] = self._find(path) or self._deleted.get(path)
        if names:
            self._add(Naming(names, emptied))

    def _add(self, step):
        self.steps.append(step)
        self._now.apply(step)

    def _node(self, file):
        return self._deleted.get(file.path) if file.is_deleted else self._find(file.path)

    def _find(self, path):
        if not (path + b"/").startswith(self._top + b"/"):
            return None
        node = ROOT
        for name in path[len(self._top) :].split(b"/")[1:]:
            node = None if node is None else self._now.nodes[node].get(name)
        return node


def _paths(call):
    """Each name among the arguments, from the folder that the one before it is open on."""
    return [
        os.path.normpath(os.path.join(before.path if isinstance(before, Descriptor) else b"", each))
        for before, each in zip([None, *call.arguments], call.arguments, strict=False)
        if isinstance(each, bytes)
    ]
