"""A root's jobs, as folders named by their ids."""

import errno
import posixpath
import re
import stat
from collections.abc import Iterator, Sequence

from msgspec import Struct
from msgspec.structs import replace

from backends.common.cache import Cache
from backends.errors import Damaged, Refused
from backends.flux.jobs.ids import f58, id_of, path_of
from backends.flux.jobs.output import STREAMS, Index, Stream, extended
from backends.flux.objects.links import NAMESPACES
from backends.flux.objects.treeobj import PRIMARY, Symlink, Valref
from backends.flux.tree import FluxTree, stamp_of, try_decode
from backends.tree import BytesReader, Info, Reader, Tree, join

FOLDER = b".jobs"
_LEVEL = re.compile(rb"[0-9a-f]{4}")
_INDEX_CACHE = 16 << 20


class _Indexed(Struct, frozen=True):
    """It holds no reader, which would keep the log from `gc`."""

    stamp: bytes
    refs: Sequence[str]
    index: Index


class Jobs:
    """What the job folders of one open store have in common."""

    def __init__(self) -> None:
        self.indexes = Cache[int, _Indexed](_INDEX_CACHE)

    def folders(self, tree: Tree) -> dict[bytes, Tree]:
        if isinstance(tree, FluxTree) and tree.context.namespace == PRIMARY:
            return {FOLDER: JobsTree(tree, self)}
        return {}


class JobsTree(Tree):
    def __init__(self, keys: FluxTree, jobs: Jobs) -> None:
        self._keys, self._indexes = keys, jobs.indexes
        context, time = keys.context, keys.context.time_ns
        self._top = Info(stat.S_IFDIR | 0o700, 0, context.uid, context.gid, time, time, time)

    def stat(self, path: bytes) -> Info | None:
        if not path:
            return self._top
        job, inner = self._job_of(path)
        if job is None:
            return None
        if inner in STREAMS:
            stamp, index = self._indexed(job)
            size = index.size(STREAMS.index(inner))
            return replace(self._top, mode=stat.S_IFREG | 0o600, size=size, stamp=(inner, stamp))
        source = self._source(job, inner)
        info = self._keys.stat(source)
        return info and self._shown(info, source, path)

    def list(self, path: bytes) -> Iterator[tuple[bytes, Info]]:
        if not path:
            yield from self._jobs(b"job", 0, 4)
            return
        job, inner = self._job_of(path)
        if job is None:
            raise Refused(errno.ENOENT)
        source = self._source(job, inner)
        for name, info in self._keys.list(source):
            if not inner and name == b"guest":
                yield name, self.stat(join(path, name)) or info
            elif inner or name not in STREAMS:
                yield name, self._shown(info, join(source, name), join(path, name))
        for name in () if inner else STREAMS:
            if found := self.stat(join(path, name)):
                yield name, found

    def open(self, path: bytes) -> Reader:
        job, inner = self._job_of(path)
        if job is None:
            raise Refused(errno.ENOENT if path else errno.EISDIR)
        if inner not in STREAMS:
            return self._keys.open(self._source(job, inner))
        stamp, index = self._indexed(job)
        log = self._keys.open(self._source(job, b"guest/output")) if stamp else BytesReader(b"")
        return Stream(log, index, STREAMS.index(inner))

    def _job_of(self, path: bytes) -> tuple[int | None, bytes]:
        """The job that a path is in, if there is such a one, and the rest of the path."""
        name, _, inner = path.partition(b"/")
        job = id_of(name)
        return None if job is None or self._keys.directory(path_of(job)) is None else job, inner

    def _jobs(self, path: bytes, number: int, levels: int) -> Iterator[tuple[bytes, Info]]:
        if self._keys.directory(path) is None:
            return
        damage = None
        for name, info in self._keys.list(path):
            if not (info.is_dir and _LEVEL.fullmatch(name)):
                continue
            longer = number << 16 | int(name, 16)
            try:
                if levels == 1:
                    yield f58(longer), info
                else:
                    yield from self._jobs(join(path, name), longer, levels - 1)
            except Damaged as error:
                damage = error
        if damage:
            raise damage

    def _source(self, job: int, inner: bytes) -> bytes:
        """The path among the keys. A running job's `guest` is a link to its own namespace."""
        top = path_of(job)
        first, slash, rest = inner.partition(b"/")
        guest = join(top, b"guest")
        if first == b"guest" and isinstance(try_decode(self._keys.entry(guest) or b""), Symlink):
            link = self._keys.stat(guest)
            goal = _goal(guest, link.target) if link else b""
            if goal.startswith(NAMESPACES + b"/") and self._keys.directory(goal):
                return goal + slash + rest
        return join(top, inner) if inner else top

    def _shown(self, info: Info, source: bytes, path: bytes) -> Info:
        """A link's text is relative, and must lead to the same key from here."""
        if not info.is_symlink or info.target.startswith(b"/"):
            return info
        here = posixpath.dirname(b"/%s/%s" % (FOLDER, path))
        text = posixpath.relpath(b"/" + _goal(source, info.target), here)
        return replace(info, size=len(text), target=text, stamp=text)

    def _indexed(self, job: int) -> tuple[bytes, Index]:
        """With the stamp of the log, which is empty until the job has one."""
        path = self._source(job, b"guest/output")
        try:
            entry = self._keys.entry(path)
            if entry is None:
                return b"", Index()
            stamp, known = stamp_of(entry), self._indexes.get(job)
            if known and known.stamp == stamp:
                return stamp, known.index
            node = try_decode(entry)
            refs = node.data if isinstance(node, Valref) else ()
            has_grown = known and known.refs and refs[: len(known.refs)] == known.refs
            index = extended(known.index if known and has_grown else Index(), self._keys.open(path))
        except (Damaged, Refused) as error:
            return b"", Index(damage=str(error))
        cost = 500 + 110 * (len(refs) + len(index.marks))
        self._indexes.put(job, _Indexed(stamp, refs, index), min(cost, _INDEX_CACHE // 8))
        return stamp, index


def _goal(path: bytes, text: bytes) -> bytes:
    return posixpath.normpath(posixpath.join(b"/" + posixpath.dirname(path), text))[1:]
