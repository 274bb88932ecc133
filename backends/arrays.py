"""What a merge has to know of Zarr, versions 2 and 3, in a store of any format.

A chunk means something only under the metadata that it was written for, so two sides can clash
though they share no path. Consolidated metadata is the opposite case: both sides rewrite one file,
though they have changed different arrays. Names are looked at first, so other files cost nothing.
"""

import json
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import cache
from typing import Any

from msgspec.structs import replace

from backends.changes import Change, Content
from backends.common.paths import ancestors, split
from backends.tree import BytesReader, Info, Tree, join

DEFINITIONS = (b"zarr.json", b".zarray")
CONSOLIDATED = (b"zarr.json", b".zmetadata")
_DOCUMENTS = (*DEFINITIONS, b".zmetadata", b".zgroup", b".zattrs")
_CHUNK = re.compile(rb"(c|\d+)([./]\d+)*")
_DESCRIPTIVE = ("shape", "attributes", "dimension_names")
_ABSENT: Any = ...

Document = dict[str, Any]


def is_metadata(path: bytes) -> bool:
    """Whether the name is that of one of Zarr's documents."""
    return path.endswith(_DOCUMENTS) and split(path)[1] in _DOCUMENTS


def homes(path: bytes) -> list[bytes]:
    """The directories whose chunk or document the path could be, to judge by its name."""
    if is_metadata(path):
        return [split(path)[0]]
    tops = ancestors(path) if _CHUNK.fullmatch(split(path)[1]) else []
    return [top for top in tops if _CHUNK.fullmatch(path[len(top) :].lstrip(b"/"))]


def documents_of(path: bytes) -> list[bytes]:
    """The documents that would give a chunk its meaning. For a document, itself."""
    if is_metadata(path):
        return [path]
    return [join(top, name) for top in homes(path) for name in DEFINITIONS]


def summaries_of(paths: Iterable[bytes]) -> set[bytes]:
    """Where there may be consolidated metadata that covers the documents among `paths`."""
    tops = {top for path in paths if is_metadata(path) for top in ancestors(path)}
    return {join(top, name) for top in tops for name in CONSOLIDATED}


def read(tree: Tree, path: bytes) -> bytes | None:
    info = tree.stat(path)
    return b"".join(tree.open(path).blocks()) if info and info.is_file else None


def rewritten(path: bytes, info: Info, data: bytes) -> Change:
    """Its time moves on, so that whoever wrote it can tell that it has other bytes."""
    info = replace(info, size=len(data), mtime_ns=info.mtime_ns + 1)
    return Change(path, info, content=Content.of(BytesReader(data)))


def _parse(data: bytes | None) -> Document | None:
    with suppress(ValueError, RecursionError):
        if isinstance(document := json.loads(data or b""), dict):
            return document
    return None


def _text(value: object) -> str:
    """For comparing, since NaN differs from itself and 1 equals true."""
    return "" if value is _ABSENT else json.dumps(value, sort_keys=True)


def _array(data: bytes | None) -> Document | None:
    document = _parse(data)
    return document if document and isinstance(document.get("shape"), list) else None


def is_array(tree: Tree, top: bytes) -> bool:
    return any(_array(read(tree, join(top, name))) for name in DEFINITIONS)


def redefines(old: bytes | None, new: bytes | None) -> bool:
    """Whether chunks that were written under one document may be wrong under the other."""

    def layout(array: Document) -> str:
        # Writers differ in which defaults they spell out.
        fields = {"dimension_separator": "."} | array | dict.fromkeys(_DESCRIPTIVE)
        fields |= {name: array.get(name) or [] for name in ("filters", "storage_transformers")}
        return _text([fields, len(array["shape"])])

    before, after = _array(old), _array(new)
    if not (before and after):
        return before is not after
    sizes = zip(before["shape"], after["shape"], strict=False)
    has_grown = all(type(a) is type(b) is int and a <= b for a, b in sizes)
    return layout(before) != layout(after) or not has_grown


def _is_replaced(old: Info | None, new: Info | None) -> bool:
    return bool(old and new and old.inode and new.inode and old.inode != new.inode)


def _chunks_kept(base: Tree, other: Tree, directory: bytes) -> Iterator[bool]:
    for name, old in base.list(directory):
        if _CHUNK.fullmatch(name):
            new = other.stat(path := join(directory, name))
            if old.is_dir and new and not _is_replaced(old, new):
                yield from _chunks_kept(base, other, path)
            else:
                yield bool(new and not old.is_dir)


def _has_redefined(base: Tree, other: Tree, document: bytes) -> bool:
    old, top = read(base, document), split(document)[0]
    if redefines(old, read(other, document)):
        return True
    if not _array(old) or base.stat(document) == other.stat(document):
        return False
    # An array that was made anew just as it was shows in its directory, or in its lost chunks.
    kept = _chunks_kept(base, other, top)
    return _is_replaced(base.stat(top), other.stat(top)) or not (next(kept, True) or any(kept))


def spoiled(base: Tree, other: Tree, written: Iterable[bytes]) -> set[bytes]:
    """Of `written`, the paths that one side has changed since `base`, those that are chunks of an
    array which `other` has made anew, removed or redefined.

    If both sides have made the array, or both may have removed it, its document decides.
    """
    paths = set(written)

    @cache
    def is_spoiled(document: bytes) -> bool:
        if document in paths and not (base.stat(document) and other.stat(document)):
            return False
        return _has_redefined(base, other, document)

    return {x for x in paths if not is_metadata(x) and any(map(is_spoiled, documents_of(x)))}


def _entries(path: bytes, document: Document | None) -> Document:
    """The consolidated metadata in a document, to be changed in place."""
    is_inline = document and path.endswith(b"zarr.json")
    holder = document.get("consolidated_metadata") if document and is_inline else document
    is_holder = isinstance(holder, dict) and split(path)[1] in CONSOLIDATED
    entries = holder.get("metadata") if holder and is_holder else None
    return entries if isinstance(entries, dict) else _ABSENT


def _encode(path: bytes, document: Document) -> bytes:
    if (entries := _entries(path, document)) is not _ABSENT:
        # zarr loses the members of a group unless they follow each other.
        for name in sorted(entries, key=lambda name: (name.count("/"), name)):
            entries[name] = entries.pop(name)
    return json.dumps(document, indent=2).encode()


def _orphans(path: bytes, entries: Document) -> list[str]:
    """The entries that lie below something which is not listed as a group."""
    depth, end = (1, "") if path.endswith(b"zarr.json") else (2, "/.zgroup")

    def is_orphan(parts: list[str]) -> bool:
        groups = (entries.get("/".join(parts[: n + 1]) + end) for n in range(len(parts) - depth))
        return any(not isinstance(each, dict) or "shape" in each for each in groups)

    return [name for name in entries if is_orphan(name.split("/"))]


def _merge(name: str | None, base: Any, ours: Any, theirs: Any) -> Any:
    """Raises ValueError at a clash. An attribute, which has no `name`, and an array go whole."""
    if _text(ours) == _text(base) or _text(theirs) in (_text(base), _text(ours)):
        return theirs if _text(ours) == _text(base) else ours
    if name == "consolidated_metadata" and not all(isinstance(x, dict) for x in (ours, theirs)):
        return _ABSENT if isinstance(base, dict) else ours if isinstance(ours, dict) else theirs
    if name is None or not (isinstance(ours, dict) and isinstance(theirs, dict)):
        raise ValueError(name)
    base, is_attributes = base if isinstance(base, dict) else {}, name.endswith(".zattrs")
    if not is_attributes and any(isinstance(x.get("shape"), list) for x in (ours, theirs)):
        raise ValueError(name)
    merged = {}
    for key in ours | theirs:
        inner = None if is_attributes else ".zattrs" if key == "attributes" else key
        merged[key] = _merge(inner, *(each.get(key, _ABSENT) for each in (base, ours, theirs)))
    return {key: value for key, value in merged.items() if value is not _ABSENT}


def merge_document(
    path: bytes, base: bytes | None, ours: bytes, theirs: bytes, with_entries: bool = True
) -> bytes | None:
    """A group's document that both sides changed, with the changes of both. None if they clash, or
    if it is no such document.

    Without `with_entries`, consolidated entries never clash, and `reconsolidated` has to follow.
    """
    old, mine, other = documents = [_parse(each) for each in (base, ours, theirs)]
    if not is_metadata(path) or mine is None or other is None:
        return None
    if not path.endswith(b".zattrs") and any(map(_array, (base, ours, theirs))):
        return None
    lists = [x for each in documents if (x := _entries(path, each)) is not _ABSENT]
    for entries in () if with_entries else lists[:-1]:
        entries.clear()
        entries.update(lists[-1])
    with suppress(ValueError, RecursionError):
        merged = _merge(split(path)[1].decode(), old, mine, other)
        if (entries := _entries(path, merged)) is _ABSENT or not _orphans(path, entries):
            return _encode(path, merged)
    return None


def reconsolidated(
    path: bytes,
    content: Callable[[bytes], bytes | None],
    changed: Iterable[bytes],
    versions: Iterable[bytes | None] = (),
) -> bytes | None:
    """The consolidated metadata at `path`, made true of the tree whose files `content` gives.

    It looks at the documents that have `changed`, and at those on which other `versions` of the
    file disagree. None if there is nothing to put right.
    """
    top, document = split(path)[0], _parse(content(path))
    if document is None or (entries := _entries(path, document)) is _ABSENT:
        return None
    before, is_inline = _text(entries), path.endswith(b"zarr.json")
    prefix, end = join(top, b""), "/zarr.json" if is_inline else ""
    below = (x[len(prefix) :].decode(errors="replace") for x in changed if x.startswith(prefix))
    ends = end or (".zarray", ".zgroup", ".zattrs")
    names = {name.removesuffix(end) for name in below if name.endswith(ends)}
    for other in (_entries(path, _parse(each)) for each in versions):
        for name in () if other is _ABSENT else other | entries:
            if _text(other.get(name)) != _text(entries.get(name)):
                names.add(name)
    for name in names:
        entry = _parse(content(prefix + (name + end).encode(errors="replace")))
        if entry is None:
            entries.pop(name, None)
        elif is_inline and entry.get("node_type") == "group":
            # The list is flat, so a group in it has an empty one of its own.
            inner = {"kind": "inline", "must_understand": False, "metadata": {}}
            entries[name] = entry | {"consolidated_metadata": inner}
        elif not (name.endswith(".zgroup") and name in entries):
            entries[name] = entry
    for name in _orphans(path, entries):
        del entries[name]
    return None if _text(entries) == before else _encode(path, document)
