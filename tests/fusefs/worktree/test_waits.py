"""An operation asks the store everything before it changes anything, so it can start again."""

from collections import Counter
from contextlib import suppress

import pytest
from msgspec.structs import replace

from backends.errors import Refused
from backends.tree import Reader
from backends.waiting import WouldWait, this_thread
from fusefs.worktree.commit.committer import Committer
from fusefs.worktree.content.spool import Spool
from fusefs.worktree.tree import WorkTree
from fusefs.worktree.waits import Unanswered, answered, waiting_allowed
from tests.fusefs.worktree.model import Model, flatten, open_new
from tests.mounting import FORMATS
from tests.trees import contents


class Impatience:
    """Has each call of the store raise `WouldWait` once in each operation, as a mount may see."""

    def __init__(self, tree, monkeypatch):
        self._tree, self._monkeypatch = tree, monkeypatch
        self._slowed, self._asked, self._spooled = set(), set(), 0
        self.restarts, self.raised = Counter(), Counter()
        self._slow_down(tree.store, "admit", "admit_change")
        self._slow_down(tree.store.head, "stat", "list", "open", "open_by_stamp")
        add = Spool.add

        def counted(*arguments):
            self._spooled += 1
            return add(*arguments)

        monkeypatch.setattr(Spool, "add", counted)

    def _slow_down(self, example, *names):
        kind = type(example)
        if kind not in self._slowed:
            self._slowed.add(kind)
            for name in names:
                self._monkeypatch.setattr(kind, name, self._slow(name, getattr(kind, name)))

    def _slow(self, name, method):
        def call(owner, first, *rest, **named):
            if not this_thread.may_wait and (name, first) not in self._asked:
                self._asked.add((name, first))
                self.raised[name] += 1
                raise WouldWait
            with waiting_allowed():
                result = method(owner, first, *rest, **named)
            if isinstance(result, Reader):
                self._slow_down(result, "read")
            return result

        return call

    def _changes(self):
        """Names are covered by `names_set`, as `Node.names` also grows when one is only found."""
        overlay = self._tree.overlay
        pending = {
            node: (node.info, node.draft and node.draft.overlapping(0, 1 << 20))
            for node in overlay.ledger.uncommitted()
        }
        opens = {node: (node.opens, node.writers) for node in overlay.loaded.nodes() if node.opens}
        return pending, opens, overlay.names_set, overlay.old_files_edited, self._spooled

    def run(self, operation, *arguments, **named):
        answers, before = {}, self._changes()
        self._asked.clear()
        while True:
            try:
                with answered(answers), waiting_allowed(False):
                    return operation(*arguments, **named)
            except WouldWait as wait:
                assert self._changes() == before, operation.__name__
                self.restarts[operation.__name__] += 1
                if isinstance(wait, Unanswered):
                    wait.fetch(answers)


class Restarting:
    """Stands for a working tree, or for its files, and runs each of its methods as a mount does."""

    def __init__(self, real, impatience):
        self._real, self._impatience = real, impatience

    def __getattr__(self, name):
        found = getattr(self._real, name)
        if name == "files":
            return Restarting(found, self._impatience)
        if not callable(found):
            return found
        return lambda *arguments, **named: self._impatience.run(found, *arguments, **named)

    def entries(self, directory):
        entries = self._real.entries(directory)
        while entry := self._impatience.run(next, entries, None):
            yield entry


def change_metadata(model):
    directory, entries, name = model.place()
    if name in entries:
        model.tree.set_info(node := model.tree.lookup(directory, name), mtime_ns=10**18)
        with suppress(Refused):
            model.tree.set_xattr(node, b"user.x", b"1")


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(n, marks=pytest.mark.soak) for n in range(2, 20))]
)
@pytest.mark.parametrize("format", FORMATS)
def test_an_operation_that_would_wait_has_changed_nothing(format, seed, tmp_path, monkeypatch):
    with open_new(tmp_path, format) as store:
        if seed % 2 and format != "zip":  # as if it were remote, though nobody else writes
            store.traits = replace(store.traits, staleness=1.0)
        committer = Committer(tree := WorkTree(store), for_mount=True)
        impatience = Impatience(tree, monkeypatch)
        model = Model(Restarting(tree, impatience), seed)
        operations = "lookup", "create", "remove", "rename", "exchange", "link", "set_info"
        operations += "open", "read", "write", "truncate", "next"
        for _ in range(500):
            model.steps(10)
            change_metadata(model)
            assert model.tree.lookup(model.place()[0], b"absent") is None
            model.compare()
            committer.commit()
            if all(impatience.restarts[name] >= 5 for name in operations):
                break
        assert all(impatience.restarts[name] >= 5 for name in operations), impatience.restarts
        assert {"admit", "admit_change", "stat", "list", "read"} <= set(impatience.raised)
        assert contents(store.head) == flatten(model.root)
