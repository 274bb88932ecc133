"""Verifying a store: its own records first, and then every tree that it keeps."""

import os
from collections.abc import Iterator

from msgspec.structs import replace

from backends.errors import Damaged
from backends.got import history
from backends.got.blobs import Ref
from backends.got.bounds import Bounds, covers
from backends.got.fs import GotFS
from backends.got.fs.keys import path_of, split_key
from backends.got.fs.values import decode_extent, decode_info
from backends.got.kv.nodes import Node
from backends.got.naming import catalog
from backends.got.naming.snapshots import Snapshots
from backends.got.packs import keyfile, marker
from backends.got.packs.files import SPARE_REFS, FileId, Files, name_of
from backends.got.packs.pack import PIECE, PLACE, Place, header_size, read_header
from backends.got.packs.refs import Branch, Refs
from backends.got.packs.repository import Repository
from backends.got.packs.transaction import transact
from backends.got.repair import rebuild
from backends.store import Problem, Progress


def check(files: Files, branch: bytes, repair: bool, progress: Progress) -> Iterator[Problem]:
    repository = Repository(files.uncached())
    try:
        checker = _Checker(repository, progress)
        problems = list(checker.records())
        if not repair:
            yield from problems
            yield from checker.trees(branch)
            return
        lost = list(checker.trees(branch))
        if problems or lost or not repository.refs.whole:
            rebuild(repository, checker.flawed)
        elif files.load(SPARE_REFS).data != repository.reload().version.data:
            # A commit of nothing writes the spare again.
            transact(repository, lambda transaction: transaction.publish(lambda refs: refs))
        if marker.read(files).fault:
            marker.write(files)
        if files.is_encrypted and keyfile.fault(files):
            keyfile.repair(files)
        yield from (replace(problem, repaired=True) for problem in problems)
        yield from lost
    finally:
        repository.files.close()


class _Checker:
    def __init__(self, repository: Repository, progress: Progress) -> None:
        self._repository, self._progress = repository, progress
        self._fs = GotFS(repository)
        self.flawed: set[FileId] = set()
        self._sound: dict[Ref, Bounds] = {}  # the ranges of each blob that were found sound
        self._failures: dict[tuple[Ref, Bounds], str] = {}
        self._sound_nodes: set[Ref] = set()

    def records(self) -> Iterator[Problem]:
        """What is wrong with the keys, refs, tables, packs and logs.

        The spare refs are left out: a crash may tear them, and the next commit mends them.
        """
        state, files = self._repository.state, self._repository.files
        key_fault = keyfile.fault(files) if files.is_encrypted else None
        for fault in filter(None, (marker.read(files).fault, key_fault, state.fault)):
            yield Problem(None, fault)
        packs: dict[FileId, list[Place]] = {}
        for run in state.refs.runs:
            try:
                for record in self._repository.tables.records(run.file, run.places, PLACE.size):
                    place = Place.of(record)
                    packs.setdefault(place.file, []).append(place)
                for _ in self._repository.tables.records(run.file, run.pieces, PIECE.size):
                    pass
            except Damaged as error:
                yield from self._flaw(state.refs, run.file, error)
        for file, places in packs.items():
            if failure := self._pack(places):
                yield from self._flaw(state.refs, file, failure)
        listing = catalog.fault(self._repository, state.refs)
        if listing and self._repository.reload().refs.epoch == state.refs.epoch:
            yield Problem(None, listing)
        for name, branch in _logs(state.refs):
            try:
                for _ in history.pages(self._repository, branch):
                    pass
            except Damaged as error:
                if self._repository.reload().refs.epoch == state.refs.epoch:
                    yield Problem(None, f"the log of branch '{name}' is cut short: {error}")

    def _flaw(self, refs: Refs, file: FileId, error: Damaged) -> Iterator[Problem]:
        now = self._repository.reload().refs
        was_folded = file in {run.file for run in refs.runs} - {run.file for run in now.runs}
        if now.epoch == refs.epoch and not was_folded and file not in self.flawed:
            self.flawed.add(file)
            yield Problem(None, str(error))

    def _pack(self, places: list[Place]) -> Damaged | None:
        files, failure = self._repository.files, None
        for place in sorted(places, key=lambda place: place.offset):
            try:
                self._sound[place.ref] = 0, len(place.verify(place.read(files)))
                start = max(place.offset - header_size(files.cipher), 0)
                if read_header(files, place.file, start) != place:
                    raise Damaged(f"{name_of(place.file)} has a damaged blob header")
            except Damaged as error:
                failure = failure or error
            self._progress(place.length)
        return failure

    def trees(self, open_branch: bytes) -> Iterator[Problem]:
        """Each damaged path, once for each head and snapshot, and once in all the older roots."""
        refs = self._repository.refs
        named: list[tuple[str | None, Ref]] = []
        if open_branch in refs.branches:
            named.append((None, refs.branches[open_branch].head.root))
        for name, branch in refs.branches.items():
            if name != open_branch:
                named.append((os.fsdecode(name), branch.head.root))
        try:
            snapshots = dict(Snapshots(self._repository).by_name(refs))
        except Damaged as error:
            snapshots = {}
            yield Problem(None, f"snapshots have lost their names: {error}")
        named += [(name, bytes.fromhex(root.id)) for name, root in snapshots.items()]
        told: set[tuple[bytes | None, str]] = set()
        for revision, root in named:
            for problem in self._tree(root):
                told.add((problem.path, problem.reason))
                yield replace(problem, revision=revision)
        done = {root for _, root in named}
        for _, branch in _logs(refs):
            for entry in history.readable_entries(self._repository, branch):
                if entry.root not in done and self._repository.has(entry.root):
                    done.add(entry.root)
                    for problem in self._tree(entry.root):
                        if (problem.path, problem.reason) not in told:
                            told.add((problem.path, problem.reason))
                            yield replace(problem, revision=entry.root.hex())

    def _tree(self, root: Ref) -> list[Problem]:
        epoch = self._repository.refs.epoch
        found: dict[bytes, str] = {}
        try:
            self._node(self._fs.kv.nodes.root(root), None, found)
        except Damaged as error:
            found[b""] = f"the whole tree is lost: {error}"
        if found and self._repository.reload().refs.epoch != epoch:
            self._failures.clear()
            return self._tree(root) if self._repository.has(root) else []
        shared = {path for path in found if path.startswith(b"/")}
        for path in shared:
            try:
                names = list(self._fs.link_names(root, {path}))
            except Damaged:
                continue
            found |= dict.fromkeys(names, found.pop(path)) if names else {}
        return [Problem(path, reason) for path, reason in found.items()]

    def _node(self, node: Node, upper: bytes | None, found: dict[bytes, str]) -> bool:
        """Whether all below the node is sound."""
        is_sound = True
        for index, key in enumerate(node.keys):
            bound = node.keys[index + 1] if index + 1 < len(node.keys) else upper
            if node.level and node.values[index] in self._sound_nodes:
                continue
            try:
                if not node.level:
                    self._pair(key, node.values[index])
                    continue
                child = self._fs.kv.nodes.child(node, index)
                if bound is not None and child.keys[-1] >= bound:
                    raise Damaged("two tree nodes overlap")
                if self._node(child, bound, found):
                    self._sound_nodes.add(node.values[index])
                else:
                    is_sound = False
            except Damaged as error:
                is_sound = False
                last = "the end" if bound is None else repr(os.fsdecode(path_of(bound)))
                lost = f"the entries from here up to {last} are lost: " if node.level else ""
                found.setdefault(path_of(key), f"{lost}{error}")
        return is_sound

    def _pair(self, key: bytes, value: bytes) -> None:
        if split_key(key)[1] is None:
            decode_info(value)
            return
        span = decode_extent(key, value)
        needed = span.ref, span.bounds
        if needed in self._failures:
            raise Damaged(self._failures[needed])
        if not covers(self._sound.get(span.ref, ()), *span.bounds):
            try:
                self._sound[span.ref] = self._repository.part(*needed).bounds
            except Damaged as error:
                self._failures[needed] = str(error)
                raise


def _logs(refs: Refs) -> list[tuple[str, Branch]]:
    named = [*refs.branches.items(), *((each.name, each.branch) for each in refs.retired)]
    return [(os.fsdecode(name), branch) for name, branch in named]
