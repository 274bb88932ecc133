"""Bringing the changes of one root into another: three-way, by path.

`head` is the root that is merged into, and `incoming` the one whose changes are brought. Only the
entries that differ from `base` are looked at, in key order. A directory that both still have is
merged entry by entry. Anything else is decided together with all below it, so the result is always
a tree. The decisions are gathered first, and nothing is stored unless they make a result.

The files that hard links share come last, since their counts follow from what became of the names.

A Zarr array is decided whole once anything in it clashes, which takes a second plan. Consolidated
metadata is put right afterwards, from the documents that the result really has.
"""

from collections import Counter
from collections.abc import Collection
from contextlib import closing
from functools import cache
from zlib import crc32

from msgspec import Struct
from msgspec.structs import replace

from backends import arrays
from backends.got.blobs import Ref
from backends.got.fs.gotfs import GotFS
from backends.got.fs.keys import LINKS, info_key, path_of, subtree_end
from backends.got.fs.sides import Side, changed_keys, merge_metadata
from backends.got.fs.values import encode_info
from backends.got.kv import GotKV
from backends.merges import Clash, Strategy, conflict_names
from backends.tree import Info, join, link_path

_METADATA = "given another mode, owner or attribute on each side"
_REDEFINED = "a chunk of an array that the other side has made anew, removed or redefined"


def merge(
    kv: GotKV,
    base: Ref,
    ours: Ref,
    theirs: Ref,
    contested: Collection[bytes] = (),
    keep_both: bool = False,
) -> Ref | None:
    """Our commit, replayed on what another writer has made of `base`. None if the two clash."""
    strategy: Strategy | None = "keep-both" if keep_both else None
    return combine(kv, base, theirs, ours, strategy, contested, is_replay=True)[0]


def combine(
    kv: GotKV,
    base: Ref | None,
    head: Ref,
    incoming: Ref,
    strategy: Strategy | None,
    contested: Collection[bytes] = (),
    is_replay: bool = False,
) -> tuple[Ref | None, list[Clash]]:
    """The new root, or None if there are clashes that `strategy` does not settle.

    What `base` has at a `contested` path is not what both started from, so they must agree there.
    With `is_replay`, a file that `incoming` touched never comes out with other bytes, as its writer
    goes on using the ones that it has. Zarr's documents are the exception.
    """
    if head == incoming or (base in (head, incoming) and not contested):
        return incoming if base == head else head, []
    with closing(GotFS(kv.nodes.blobs, kv.nodes.cache)) as fs:
        plan = _Plan(fs, base, head, incoming, strategy, is_replay)
        plan.make(contested, {})
        # A commit that is refused names its keys.
        if (whole := plan.find_arrays()) and (strategy or not is_replay):
            plan = _Plan(fs, base, head, incoming, strategy, is_replay)
            plan.make(contested, whole)
        clashes = sorted(plan.clashes, key=lambda clash: clash.path)
        if clashes and plan.strategy is None:
            return None, clashes
        return plan.put_documents(plan.build(head)), clashes


class _Put(Struct, frozen=True):
    """What a key is to hold. Without `side`, the head's entries below it stay."""

    info: Info | None
    side: Side | None = None
    source: bytes = b""  # the key whose extents or descendants it gets


class _Plan:
    def __init__(
        self,
        fs: GotFS,
        base: Ref | None,
        head: Ref,
        incoming: Ref,
        strategy: Strategy | None,
        is_replay: bool,
    ) -> None:
        self._fs, self._kv, self.strategy, self._is_replay = fs, fs.kv, strategy, is_replay
        self._base = Side(fs, base)
        self._head = Side(fs, head, changed_keys(fs.kv, base or incoming, head))
        self._incoming = Side(fs, incoming, changed_keys(fs.kv, base or head, incoming))
        self._documents: dict[bytes, bytes] = {}  # by path, those that hold the changes of both
        self._clashed: dict[bytes, str] = {}  # by path, apart from the modes of directories
        self._puts: dict[bytes, _Put] = {}
        self._gained = Counter[int]()  # names, by link id
        self._brought: dict[bytes, Info] = {}  # the entries that may need another inode number
        self._freed: set[int] = set()  # the inode numbers of the head's entries that go
        self.clashes: list[Clash] = []

    def make(self, contested: Collection[bytes], whole: dict[bytes, str]) -> None:
        """`whole` has the arrays that clash, each with the reason."""
        head, incoming, self._whole = self._head, self._incoming, whole
        for key in sorted(map(info_key, contested)):
            head.force(key)
            incoming.include(key)
            if not self._is_replay:
                incoming.force(key)
        self._follow_links(head, incoming)
        self._follow_links(incoming, head)
        decided = b""
        for key in sorted({*head.keys, *incoming.keys, *map(info_key, whole)}):
            if decided <= key < LINKS and not self._enter(key):
                decided = subtree_end(key)
        links = {info_key(link_path(link)) for link in self._gained if link}
        for key in sorted(links.union(incoming.touched_within(LINKS + b"/"))):
            self._shared_file(key)

    def find_arrays(self) -> dict[bytes, str]:
        """Add the clashes that share no path. Returns the arrays that have any, with a reason."""
        sides, whole = (self._head, self._incoming), dict[bytes, str]()
        for side, other in (sides, sides[::-1]):
            for path in sorted(self._spoiled(side, other) - self._clashed.keys()):
                self._clashed[path] = _REDEFINED
                self.clashes.append(Clash(path, _REDEFINED))
        is_array = cache(lambda top: any(arrays.is_array(side, top) for side in sides))
        for path, reason in self._clashed.items():
            for top in filter(is_array, arrays.homes(path)):
                name = path[len(top) :].lstrip(b"/").decode()
                whole.setdefault(top, f"in this array, {name} is {reason}")
        return whole

    def _spoiled(self, side: Side, other: Side) -> set[bytes]:
        def has_changed(path: bytes) -> bool:
            return side.has_changed(self._base, info_key(path))

        def is_news(path: bytes) -> bool:
            is_dir = any(x and x.is_dir for x in (side.stat(path), other.stat(path)))
            return (
                not is_dir and has_changed(path) and not side.has_content_of(other, info_key(path))
            )

        paths = (
            path
            for path in map(path_of, side.touched_within(b"/"))
            if any(other.has_touched(info_key(each)) for each in arrays.documents_of(path))
            and (not arrays.is_metadata(path) or has_changed(path))
        )
        return set(filter(is_news, arrays.spoiled(self._base, other, paths)))

    def _follow_links(self, side: Side, other: Side) -> None:
        """Changing a hard-linked file changes each name that the other side has done away with."""
        infos = {key: side.info(key) for key in side.touched_within(LINKS + b"/")}
        links = {x.link for key, x in infos.items() if x and side.has_changed(self._base, key)}
        for key in other.touched_within(b"/") if links else ():
            old, new = self._base.info(key), side.info(key)
            if old and new and old.link == new.link and new.link in links:
                side.force(key)

    def _enter(self, key: bytes) -> bool:
        """Decide about an entry. True if those below it are still to be decided."""
        base, head, incoming = self._base, self._head, self._incoming
        if not incoming.has_touched_within(key) or (b"" in self._whole and _is_in_top_array(key)):
            return False
        ours, theirs = head.info(key), incoming.info(key)
        if ours and theirs and ours.is_dir and theirs.is_dir:
            reason = self._whole.get(path_of(key))
            if reason and key == b"/":
                self._top_array(reason, ours)
            elif reason:
                self._clash(key, reason)
                return False
            if not (key in head.forced and self._replaces_entries(key)):
                self._directory(key, ours, theirs)
                return True
            self._clash(key, "replaced on one side, changed on the other")
        elif not head.has_touched_within(key):
            self._take(key)
        elif ours and theirs and not ours.is_dir and not theirs.is_dir:
            self._file(key, ours, theirs)
        elif ours or theirs:
            if not (self._is_replay and ours) and not incoming.has_changed_within(base, key):
                return False
            if not head.has_changed_within(base, key):
                self._take(key)
            elif ours and theirs:
                self._clash(key, "a directory on one side only")
            elif ours:
                self._clash(key, "changed in the head, removed on the other side")
            else:
                self._clash(key, "removed in the head, changed on the other side")
        return False

    def _top_array(self, reason: str, root: Info) -> None:
        """The root has nothing beside it, so the head's array goes into a new directory in it."""
        kept_as = None
        if self.strategy == "keep-both":
            kept_as = self._name_beside(b"array", root)
            self._puts[info_key(kept_as)] = _Put(replace(root, inode=0))
        names = {name for side in (self._head, self._incoming) for name, _ in side.list(b"")}
        for key in filter(_is_in_top_array, map(info_key, sorted(names))):
            if kept_as and (ours := self._head.info(key)):
                self._set_beside(key, ours, join(kept_as, path_of(key)))
            if self.strategy in ("theirs", "keep-both"):
                self._take(key)
        self.clashes.append(Clash(b"", reason, kept_as))

    def _replaces_entries(self, key: bytes) -> bool:
        base, incoming = self._base, self._incoming
        below = (each for each in incoming.touched_within(key) if each != key)
        return any(base.info(each) and incoming.has_changed(base, each) for each in below)

    def _directory(self, key: bytes, ours: Info, theirs: Info) -> None:
        if self._incoming.has_touched(key):
            old = self._base.info(key)
            winner = theirs if self.strategy in ("theirs", "keep-both") else ours
            info, clashes = merge_metadata(
                old if old and old.is_dir else None, ours, theirs, winner, ours
            )
            self._put(key, _Put(info), ours)
            if clashes:
                self.clashes.append(Clash(path_of(key), _METADATA))

    def _file(self, key: bytes, ours: Info, theirs: Info) -> None:
        """Both have touched an entry that is no directory."""
        base, head, incoming = self._base, self._head, self._incoming
        old = base.info(key)
        is_ours_old = head.has_content_of(base, key)
        is_document = arrays.is_metadata(path_of(key)) and not (ours.link or theirs.link)
        must_stay = key in incoming.forced or (self._is_replay and not is_document)
        if is_same := head.has_content_of(incoming, key):
            side, content, old = head, ours, old if is_ours_old else None
        elif is_ours_old and key not in head.forced:
            side, content = incoming, theirs
        elif not must_stay and incoming.has_content_of(base, key):
            side, content = head, ours
        elif is_document and self._merge_document(key):
            side, content = incoming, theirs
        else:
            self._clash(key, "changed on both sides" if old else "added on both sides")
            return
        info, clashes = merge_metadata(old, ours, theirs, ours, content)
        if clashes:
            self._documents.pop(path_of(key), None)
            self._clash(key, _METADATA)
            return
        if content.link and key < LINKS:
            info = content  # a name has no metadata of its own
        elif not is_same:
            info = replace(info, mtime_ns=content.mtime_ns)
        self._put(key, _Put(info, side, key), ours)

    def _merge_document(self, key: bytes) -> bool:
        path, sides = path_of(key), (self._base, self._head, self._incoming)
        old, ours, theirs = (arrays.read(side, path) for side in sides)
        # Where the base is unknown, the result must be the same whichever side had it.
        results = {
            arrays.merge_document(path, each, ours or b"", theirs or b"", with_entries=False)
            for each in ((ours, theirs) if key in self._head.forced else (old,))
        }
        if len(results) == 1 and (merged := results.pop()):
            self._documents[path] = merged
        return path in self._documents

    def _shared_file(self, key: bytes) -> None:
        ours, theirs, old = (side.info(key) for side in (self._head, self._incoming, self._base))
        if not (either := ours or theirs):
            return
        names = (ours.nlink if ours else 0) + self._gained[either.link]
        if names <= 0 and ours and theirs and old:
            names = ours.nlink + theirs.nlink - old.nlink  # a wrong count must not cost the file
        if names <= 0:
            self._put(key, _Put(None, self._head), ours)
            return
        if theirs and not (ours and self._head.has_touched(key)):
            self._take(key)
        elif ours and theirs and self._incoming.has_touched(key):
            self._file(key, ours, theirs)
        put = self._puts.get(key, _Put(ours))
        self._put(key, replace(put, info=replace(put.info or either, nlink=names)), ours)

    def _put(self, key: bytes, put: _Put, replaced: Info | None) -> None:
        self._puts[key] = put
        self._account(key, replaced, put.info)

    def _account(self, key: bytes, gone: Info | None, come: Info | None) -> None:
        if gone:
            self._freed.add(gone.inode)
        if come and come.inode:
            self._brought[key] = come
        if key < LINKS:
            self._gained[gone.link if gone else 0] -= 1
            self._gained[come.link if come else 0] += 1

    def _take(self, key: bytes) -> None:
        self._puts[key] = _Put(self._incoming.info(key), self._incoming, key)
        for each, info in self._head.subtree(key):
            self._account(each, info, None)
        for each, info in self._incoming.subtree(key):
            self._account(each, None, info)

    def _clash(self, key: bytes, reason: str) -> None:
        path, kept_as, ours = path_of(key), None, self._head.info(key)
        beside = path
        if ours and key > LINKS:
            path, beside = self._name_of(ours.link)
        if self.strategy == "keep-both" and not path:
            self.strategy = None  # a root that is a file has nothing beside it
        if self.strategy == "keep-both" and ours:
            kept_as = self._name_beside(beside, ours)
            self._set_beside(key, ours, kept_as)
        if self.strategy in ("theirs", "keep-both"):
            self._take(key)
        self.clashes.append(Clash(path, reason, kept_as))
        self._clashed[path_of(key)] = reason

    def _set_beside(self, key: bytes, ours: Info, path: bytes) -> None:
        copy = replace(ours, link=0, nlink=1) if key > LINKS else ours
        self._puts[info_key(path)] = _Put(replace(copy, inode=0), self._head, key)
        for each, info in self._head.subtree(key) if key < LINKS else ():
            moved = info_key(path) + each[len(key) :]
            self._account(moved, None, replace(info, inode=0) if each == key else info)

    def _name_of(self, link: int) -> tuple[bytes, bytes]:
        """A name of a shared file, and one in a directory that stays. May read the whole tree."""
        path = b"file"
        for key, info in self._head.subtree(b"/"):
            if info.link == link:
                path = path_of(key)
                if self._incoming.info(key):
                    return path, path
        return path, path.rpartition(b"/")[2]

    def _name_beside(self, path: bytes, info: Info) -> bytes:
        """It follows from the version that is set beside, so a dry run gives the real name."""
        return next(filter(self._is_free, conflict_names(path, info, crc32(encode_info(info)))))

    def _is_free(self, path: bytes) -> bool:
        key = info_key(path)
        return not (key in self._puts or self._head.info(key) or self._incoming.info(key))

    def build(self, head: Ref) -> Ref:
        builder, position, renumbered = self._kv.builder(), b"", self._renumbered()
        for key, put in sorted(self._puts.items()):
            builder.copy(head, position, key)
            if put.info:
                builder.put(key, renumbered.pop(key, encode_info(put.info)))
            if put.info and put.side and put.side.root:
                source = put.source
                builder.copy(put.side.root, source + b"\0", subtree_end(source), source, key)
            position = subtree_end(key) if put.side else key + b"\0"
        root = builder.finish(head, position)
        return self._kv.edit(root, renumbered) if renumbered else root

    def put_documents(self, root: Ref) -> Ref:
        """Store the merged documents, and make consolidated metadata true of the result."""
        sides, result, new = (self._head, self._incoming), Side(self._fs, root), self._documents
        if not (self.clashes or any(arrays.is_metadata(path_of(x)) for x in self._incoming.keys)):
            return root
        one, other = (
            {*map(path_of, changed_keys(self._kv, side.root or root, root)), *new} for side in sides
        )

        def content(path: bytes) -> bytes | None:
            return new.get(path) or arrays.read(result, path)

        # A group whose documents all come from one side is as that side left it.
        for path in sorted(arrays.summaries_of(one) & arrays.summaries_of(other)):
            versions = (arrays.read(side, path) for side in sides)
            if data := arrays.reconsolidated(path, content, one | other, versions):
                new[path] = data
        changes = [
            arrays.rewritten(path, info, data)
            for path, data in new.items()
            if (info := result.stat(path)) and not info.link
        ]
        return self._fs.apply(root, changes) if changes else root

    def _renumbered(self) -> dict[bytes, bytes]:
        """An entry that was moved may come out under two names. Only one keeps its number."""
        infos = map(self._head.info, sorted({*self._head.keys, *self._incoming.keys}))
        taken, values = {info.inode for info in infos if info} - self._freed, {}
        for key, info in self._brought.items():
            if info.inode in taken:
                values[key] = encode_info(replace(info, inode=0))
            taken.add(info.inode)
        return values


def _is_in_top_array(key: bytes) -> bool:
    return b"" in arrays.homes(path_of(key))
