"""A namespace of a running instance, which others write too."""

import errno
import os
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress

from backends.changes import Change
from backends.common.paths import traced
from backends.errors import Damaged, NotAStore, Refused, StoreError
from backends.facets import Views
from backends.flux import plan
from backends.flux.check import Checker
from backends.flux.jobs.tree import Jobs
from backends.flux.live.blobs import LiveBlobs, Peek
from backends.flux.live.client import Client, Rejected
from backends.flux.live.instance import Instance
from backends.flux.live.transaction import Transaction, Unanswered, key_at
from backends.flux.live.tree import MAX_WATCHED, GuestTree, LiveTree, Session
from backends.flux.objects.directory import Directories
from backends.flux.objects.treeobj import PRIMARY
from backends.flux.objects.value import MAX_VALUE, VALUE_BLOB_SIZE
from backends.flux.tree import TreeContext
from backends.merges import Clashed, OnClash
from backends.store import Options, Problem, Progress, Traits
from backends.tree import Info, Tree, join

MAX_GUEST_VALUE = 256 << 20  # it has to fit in one message
_MOST_PLANS = 5


class LiveStore(Views):
    head: LiveTree
    traits = Traits(remote=True, keeps_both=True, staleness=0.3)

    def __init__(
        self, location: str, uri: str, options: Options, blob_limit: int, peek: Peek
    ) -> None:
        self.location, self.writable = location, options.writable
        self._namespace = options.namespace or os.environ.get("FLUX_KVS_NAMESPACE") or PRIMARY
        self._blob_size = min(VALUE_BLOB_SIZE, blob_limit)
        self._unanswered: Unanswered | None = None
        self._large, self._jobs = plan.LargeValues(), Jobs()
        self._instance = Instance(Client(uri))
        context = TreeContext.of(
            Directories(LiveBlobs(self._instance, peek)), self._namespace, time.time_ns()
        )
        self._session = Session(self._instance, context)
        try:
            rootref = self._rootref(*self._instance.roots([self._namespace]))
            self._instance.learn_role(rootref)
            self._instance.find_state_directory()
        except BaseException:
            self.close()
            raise
        self.head = self._tree(rootref, {})

    def admit(self, path: bytes, info: Info) -> None:
        self.admit_change(path)
        is_owner = self._instance.is_owner
        plan.admit(info, MAX_VALUE if is_owner else MAX_GUEST_VALUE)
        if info.is_symlink and not is_owner:
            raise Refused(errno.EPERM, "only the owner of a Flux instance may make links in it")

    def admit_change(self, path: bytes) -> None:
        key_at(self.head, path, {})

    def commit(
        self, changes: Sequence[Change], pause: Callable[[], None], on_clash: OnClash | None = None
    ) -> None:
        if not self.writable:
            raise Refused(errno.EROFS, f"{self.location} is open only for reading")
        self._instance.client.reconnect()
        seen = self.head
        for _ in range(_MOST_PLANS):
            latest = self._current()
            transaction = Transaction(
                self._session, seen, latest, self._blob_size, self._unanswered
            )
            transaction.add(changes)
            if transaction.clashes and on_clash == "raise":
                raise Clashed([each.path for each in transaction.clashes])
            transaction.secure(self._current)
            if not transaction.is_outdated(self._current):
                break
        else:
            raise Refused(errno.EAGAIN, "another writer keeps changing a value that we write")
        rootref = latest.rootref
        if transaction.operations:
            rootref = self._apply(transaction)
        self._unanswered, self.clashes = None, transaction.clashes
        self._large.record(changes)
        own = {}
        with suppress(StoreError):  # the commit has succeeded, even if this read fails
            result = self._tree(rootref, {})
            own = transaction.own_versions(result)
            # The caller looks at these while it is still paused, so they must be cached by then.
            for change in changes:
                result.stat(change.path)
        # Trees never change. The pause is only for `origins`, and no request follows it.
        pause()
        self._update_origins(transaction.moves)
        self.head = self._tree(rootref, seen.others, own)

    def _apply(self, transaction: Transaction) -> str:
        before, self._unanswered = self._unanswered, transaction.as_unanswered()
        try:
            rootref = self._instance.commit(self._namespace, transaction.operations)
        except Rejected:
            self._unanswered = before
            raise
        transaction.secure(self._current)
        return rootref

    def _current(self) -> LiveTree:
        return self._tree(self._rootref(*self._instance.roots([self._namespace])), self.head.others)

    def refresh(self) -> None:
        self._instance.client.reconnect()
        head = self.head
        pinned = dict(head.others)
        watched = [*pinned][-MAX_WATCHED:]
        # Our root is asked for last. If a job's namespace has gone by then, Flux has already
        # copied it into that root.
        *answers, ours = self._instance.roots([*watched, self._namespace])
        # After an unanswered commit with moves, the head stays. The caller would otherwise take
        # those moves for another writer's, and make them a second time.
        has_moves = self._unanswered and self._unanswered.moved
        fresh = self._tree(head.rootref if has_moves else self._rootref(ours), {})
        for namespace, answer in zip(watched, answers, strict=True):
            fresh.others[namespace] = fresh.root_of(namespace, answer)
        if (fresh.rootref, fresh.others) != (head.rootref, pinned) or head.own:
            self.head = fresh

    def check(self, repair: bool, progress: Progress) -> Iterator[Problem]:
        if self._instance.is_owner:
            yield from Checker(self._instance, progress).check(self.head.rootref, None)
            return
        pending = [b""]
        while pending:
            path = pending.pop()
            try:
                info = self.head.stat(path)
                if info and info.is_dir:
                    pending += [join(path, name) for name, _ in self.head.list(path)]
                elif info and info.is_file:
                    progress(self.head.open(path).size)
            except (Damaged, Rejected) as error:
                yield Problem(path, str(error))

    def hidden_folders(self, tree: Tree) -> Mapping[bytes, Tree]:
        return self._jobs.folders(tree)

    def left_out(self) -> list[str]:
        if self._namespace != PRIMARY:
            return []
        count = len({*self._instance.namespaces()} - {PRIMARY})
        if not count:
            return []
        return [
            f"left out {count} other {'namespace' if count == 1 else 'namespaces'}, where running "
            "jobs keep their output; copy one with --namespace, or from .jobs in a mount"
        ]

    def stored_bytes(self) -> int:
        """The content store is the broker's, and takes no room here."""
        return 0

    def space(self) -> os.statvfs_result:
        return os.statvfs(tempfile.gettempdir())  # a guest cannot learn the broker's

    def notes(self) -> list[str]:
        if self.writable and self._namespace != PRIMARY:
            return [f"Flux keeps namespace {self._namespace!r} only while its broker runs"]
        return self._large.notes()

    def finish(self) -> list[str]:
        return self._large.notes()

    def close(self) -> None:
        self._instance.client.close()

    def _update_origins(self, moves: Mapping[bytes, bytes]) -> None:
        """Update the recorded path of each open file that the commit moved."""
        origins = self._session.origins
        for each in origins.keyrefs() if moves else ():
            if (reader := each()) and (path := traced(origins[reader], moves)):
                origins[reader] = path

    def _tree(
        self,
        rootref: str,
        others: Mapping[str, bytes | None],
        own: Mapping[bytes, bytes] | None = None,
    ) -> LiveTree:
        kind = LiveTree if self._instance.is_owner else GuestTree
        return kind(self._session, rootref, others, own)

    def _rootref(self, answer: str | Rejected) -> str:
        if isinstance(answer, str):
            return answer
        if answer.code == errno.ENOTSUP:
            raise NotAStore(f"{self.location} has no namespace {self._namespace!r}")
        if answer.code == errno.EPERM:
            raise Refused(
                errno.EACCES,
                f"namespace {self._namespace!r} is another user's; name your job's by --namespace",
            )
        raise answer
