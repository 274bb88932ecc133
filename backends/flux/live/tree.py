"""A root in a running instance, with the other namespaces that its links lead to."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import partial
from weakref import WeakKeyDictionary

from msgspec.structs import replace

from backends.common.cache import Cache
from backends.errors import Damaged
from backends.flux.live.ahead import ReadAhead
from backends.flux.live.client import Rejected, Unreachable
from backends.flux.live.instance import Instance
from backends.flux.objects.blobs import BLOB_CACHE
from backends.flux.objects.directory import Directory
from backends.flux.objects.links import NAMESPACES, folder_of, namespace_of, text_of
from backends.flux.objects.names import key_of
from backends.flux.objects.treeobj import EMPTY_DIR, Dirref, Link, Valref, dirref
from backends.flux.objects.value import BlobValue, WholeValue
from backends.flux.tree import FluxTree, TreeContext, try_decode
from backends.tree import Info, Reader, join
from backends.waiting import WouldWait

MAX_WATCHED = 256
_MOST_LISTED, _FEW_BLOBS = 512, 32
_INSIDE = NAMESPACES + b"/"


class Session:
    """What the trees of one connection remember together."""

    def __init__(self, instance: Instance, context: TreeContext) -> None:
        self.instance, self.context = instance, context
        self.origins = WeakKeyDictionary[Reader, bytes]()  # where the value of each reader is
        # The path of the link to each namespace. When a job ends, Flux puts its namespace there.
        self.links = Cache[str, bytes](64 * MAX_WATCHED)
        self.ahead = ReadAhead()
        self.guest_values = Cache[str, bytes](BLOB_CACHE)


class _Listing(Iterator[tuple[bytes, Info]]):
    """A listing that goes on after `WouldWait`, where a generator would end as if complete."""

    def __init__(self, entries_from: Callable[[int], Iterator[tuple[bytes, Info]]]) -> None:
        self._entries_from = entries_from
        self._entries = entries_from(0)
        self._given = 0

    def __next__(self) -> tuple[bytes, Info]:
        try:
            entry = next(self._entries)
        except WouldWait:
            self._entries = self._entries_from(self._given)
            raise
        self._given += 1
        return entry


class LiveTree(FluxTree):
    def __init__(
        self,
        session: Session,
        rootref: str,
        others: Mapping[str, bytes | None],
        own: Mapping[bytes, bytes] | None = None,
    ) -> None:
        """`others` has the roots of namespaces; any further one is pinned when it is first read.

        `own` has entries that stand in for the root's: values as we wrote them, without what
        others appended at the same time. They are there until the next refresh.
        """
        super().__init__(session.context, rootref)
        self.others = dict(others)
        self.own = own or {}
        self._session, self._instance = session, session.instance
        # What was listed lately. A mount looks again at each file that it opens.
        self._listed: dict[bytes, tuple[Info, Sequence[str]]] = {}

    @property
    def id(self) -> str:
        return ""

    def stat(self, path: bytes) -> Info | None:
        if path:  # the root has to answer, for the mount to be found and unmounted
            self._need_broker()
        listed = self._listed.get(path)
        return listed[0] if listed else super().stat(path)

    def list(self, path: bytes) -> Iterator[tuple[bytes, Info]]:
        self._need_broker()
        if path == NAMESPACES and self.is_foreign(path):
            names = [folder_of(namespace) for namespace in [*self.others]]
            return iter([(name, info) for name in names if (info := self.stat(join(path, name)))])
        return _Listing(partial(self._list_with_own, path, self.listed(path)))

    def list_names(self, path: bytes) -> Iterator[tuple[bytes, Info]]:
        if self.own or path == NAMESPACES:
            return self.list(path)
        self._need_broker()
        return self._unmeasured(path, self.listed(path))

    def _unmeasured(self, path: bytes, directory: Directory) -> Iterator[tuple[bytes, Info]]:
        blobs = self.context.directories.blobs
        for key, raw in directory.items():
            name, entry = directory.name_for(key), bytes(raw)
            node = try_decode(entry)
            refs = node.data if isinstance(node, Valref) else ()
            if (sizes := blobs.proved_sizes(refs)) is None:
                yield name, replace(self.describe(path, entry, None, {}), size_unknown=True)
                continue
            inner = join(path, name)
            info = self.describe(inner, entry, node, sizes)
            if 0 < len(refs) <= _FEW_BLOBS:
                if len(self._listed) >= _MOST_LISTED:
                    self._listed.clear()
                self._listed[inner] = info, refs
            yield name, info

    def listed(self, path: bytes) -> Directory:
        entry, directories = self.entry(path) or b"", self.context.directories
        if found := directories.cached(entry):
            self.remember(path, entry)
            return found
        node = try_decode(entry)
        is_missed = isinstance(node, Dirref) and not directories.is_at_hand(entry, node)
        if is_missed and self._instance.is_owner:
            self._session.ahead.on_miss(self, path, is_value=False)
        return super().listed(path)

    def blob_sizes(self, refs: Sequence[str], path: bytes | None) -> dict[str, int]:
        if path and not all(map(self.context.directories.blobs.is_proved, refs)):
            self._session.ahead.on_miss(self, path, is_value=True)
        return super().blob_sizes(refs, path)

    def _list_with_own(
        self, path: bytes, directory: Directory, start: int
    ) -> Iterator[tuple[bytes, Info]]:
        for name, info in self.list_from(path, directory, start):
            is_own = join(path, name) in self.own
            yield name, (is_own and self.stat(join(path, name))) or info

    def open(self, path: bytes) -> Reader:
        self._need_broker()
        listed, blobs = self._listed.get(path), self.context.directories.blobs
        reader = BlobValue(blobs, listed[1]) if listed else super().open(path)
        self._session.origins[reader] = path
        return reader

    def open_by_stamp(self, stamp: Hashable) -> None:
        """Always None: a stamp does not give the path, which `origins` must record."""

    def entry(self, path: bytes) -> bytes | None:
        if path.count(b"/") < 2 and self.is_foreign(path):
            return self.start_of(path)[0]
        return self.own.get(path) or super().entry(path)

    def is_foreign(self, path: bytes) -> bool:
        """Whether a path is among the other namespaces. A key of that name hides them."""
        if path != NAMESPACES and not path.startswith(_INSIDE):
            return False
        return super().entry(NAMESPACES) is None

    def root_of(self, namespace: str, answer: str | Rejected) -> bytes | None:
        """A namespace's root. A finished job's stays in sight, so `tail -f` reads to the end."""
        if isinstance(answer, str):
            return dirref(answer)
        path = self._session.links.get(namespace)
        entry = self.entry(path) if path else None
        return entry if entry and isinstance(try_decode(entry), Dirref) else None

    def start_of(self, path: bytes) -> tuple[bytes | None, Sequence[bytes]]:
        if not self.is_foreign(path):
            return super().start_of(path)
        if path == NAMESPACES:
            return EMPTY_DIR, ()
        _, folder, *names = path.split(b"/")
        namespace = namespace_of(folder)
        if folder_of(namespace) != folder or "\0" in namespace:
            return None, ()
        if namespace not in self.others:
            (answer,) = self._instance.roots([namespace])
            self.others.setdefault(namespace, self.root_of(namespace, answer))
        return self.others[namespace], names

    def link_text(self, link: Link, path: bytes) -> bytes:
        if self.is_foreign(path):
            return text_of(link, path, self.context.namespace, b"/".join(path.split(b"/")[:2]))
        links, namespace = self._session.links, link.namespace
        if namespace and not link.target.strip("."):
            links.put(namespace, path, 1)
        return super().link_text(link, path)

    def _need_broker(self) -> None:
        """Fail while the broker is unreachable, rather than serve cached data that may be old."""
        if trouble := self._instance.client.trouble:
            raise Unreachable(trouble)


class GuestTree(LiveTree):
    """For a user other than the instance's owner, who cannot ask for blobs."""

    def blob_sizes(self, refs: Sequence[str], path: bytes | None) -> dict[str, int]:
        return {}

    def value_size(self, path: bytes, node: Valref, sizes: dict[str, int]) -> int:
        try:
            return self.open_value(path, node).size
        except Damaged:
            return super().value_size(path, node, sizes)

    def open_value(self, path: bytes, node: Valref) -> Reader:
        cache, refs = self._session.guest_values, "".join(node.data)
        data = cache.get(refs)
        if data is None:
            parent, _, name = path.rpartition(b"/")
            directory = self.directory(parent)
            key = directory.key_for(name) if directory else key_of(name)
            data = self._instance.value(self.entry(parent) or EMPTY_DIR, key)
            cache.put(refs, data, min(len(data) + len(refs) + 300, BLOB_CACHE // 2))
        return WholeValue(data)
