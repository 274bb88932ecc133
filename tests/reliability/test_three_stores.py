"""Three copies of a store commit, branch, delete, purge and sync, in a seeded order."""

import random
import shlex
from itertools import permutations

import pytest

import fusefs as api
from backends.errors import Refused
from tests.fusefs.cli.running import attempt, lines, values

SECRETS = ("keys/a", "keys/b", "keys/c")  # Each is written again and again, also after a purge.


class Team:
    """Knows only what users would: what each has written, and what each has purged."""

    def __init__(self, top, seed):
        self.random = random.Random(seed)
        self.stores = [top / f"{name}.got" for name in "abc"]
        self.serial = 0
        self.written = {}  # by branch, the files that no one changes again
        self.secrets = {path: set() for path in SECRETS}
        self.purged = {store: set() for store in self.stores}
        self.deleted = {store: set() for store in self.stores}
        self.merges = 0
        (top / "empty").mkdir()
        lines("copy", "--compress", "none", top / "empty", first := self.stores[0])
        self.write(first, "main", "start", b"start")
        for other in self.stores[1:]:
            self.sync(first, other)

    def fresh(self, kind):
        self.serial += 1
        return f"{kind}{self.serial}"

    def branches(self, store):
        return [line.split()[0] for line in lines("branch", store)]

    def snapshots(self, store):
        with api.open(store) as opened:
            return sorted(opened.snapshots())

    def write(self, store, branch, path, data):
        with api.open(store, "r+", branch=branch) as keys:
            keys.set(path, data)

    def held(self, store, wanted):
        """Nothing is compressed, so a search of the files finds whatever they hold."""
        files = [each.read_bytes() for each in store.rglob("*") if each.is_file()]
        return {each for each in wanted if any(each in data for data in files)}

    def commit(self, store):
        branch, name = self.random.choice(self.branches(store)), self.fresh("file")
        self.write(store, branch, name, name.encode())
        self.written.setdefault(branch, set()).add(name)

    def commit_secret(self, store):
        path, secret = self.random.choice(SECRETS), self.random.randbytes(24)
        self.write(store, self.random.choice(self.branches(store)), path, secret)
        self.secrets[path].add(secret)
        return path

    def branch(self, store):
        lines("branch", store, self.fresh("branch"))

    def snapshot(self, store):
        lines("snapshot", store, self.fresh("snapshot"))

    def delete(self, store):
        if names := [*self.snapshots(store), *set(self.branches(store)) - {"main"}]:
            name = self.random.choice(sorted(names))
            if name.startswith("branch"):
                lines("branch", "--delete", "--force", store, name)
            else:
                lines("snapshot", "--delete", store, name)
            self.deleted[store].add(name)

    def gc(self, store):
        lines("gc", "--keep", self.random.choice(["0", "7d", "7d"]), store)

    def purge(self, store, *paths):
        paths = paths or [self.random.choice(SECRETS)]
        doomed = self.held(store, {each for path in paths for each in self.secrets[path]})
        try:
            lines("purge", "--yes", store, *paths)
        except Refused as error:
            assert "no root" in str(error)
        else:
            self.purged[store] |= doomed

    def sync(self, source, target=None):
        """Follows each piece of advice, so that nothing may be left over."""
        target = target or self.random.choice([each for each in self.stores if each != source])
        for _ in range(8):  # A purge of one may take newer versions, which the other has too.
            try:
                done = attempt("sync", "--compress", "none", source, target)
                break
            except Refused as error:
                command, store, *paths = shlex.split(str(error).partition("run: fusefs ")[2])
                assert command == "purge" and set(paths) <= set(SECRETS)
                self.purge(next(each for each in self.stores if str(each) == store), *paths)
        else:
            pytest.fail("the purges that sync asked for did not satisfy it")
        assert bool(done.return_value) == bool(done.stderr)
        for line in done.stderr.splitlines():
            if "was deleted in DST" not in line:
                words = shlex.split(line.partition("run: fusefs ")[2])
                lines(*words, "--theirs")
                lines("branch", "--delete", target, words[-1])
        self.merges += done.output.count("merge")

    def step(self):
        actions = [self.commit, self.sync, self.commit_secret] * 3
        actions += [self.branch, self.snapshot, self.delete, self.purge, self.gc]
        self.random.choice(actions)(self.random.choice(self.stores))
        self.check()

    def check(self):
        for store in self.stores:
            assert self.held(store, self.purged[store]) == set()
            assert self.deleted[store].isdisjoint([*self.branches(store), *self.snapshots(store)])


@pytest.mark.parametrize(
    "seed",
    [26, 28, *(pytest.param(n, marks=pytest.mark.soak) for n in (*range(25), *range(30, 60)))],
)
def test_three_stores_converge_lose_nothing_and_stay_purged(tmp_path, seed):
    team = Team(tmp_path, seed)
    for _ in range(70):
        team.step()
    path = team.commit_secret(last := team.stores[0])
    team.sync(last)
    team.purge(last, path)
    for source, target in 2 * list(permutations(team.stores, 2)):
        team.sync(source, target)
        team.check()
    assert team.merges and any(team.purged.values())
    for branch in {name for store in team.stores for name in team.branches(store)}:
        first, *others = [
            values(x, branch=branch) for x in team.stores if branch in team.branches(x)
        ]
        assert others == [first] * len(others)
        # Deleting a branch gives up the commits that only that copy had.
        if not any(branch in names for names in team.deleted.values()):
            assert len(others) == 2
            assert all(first.get(name) == name.encode() for name in team.written.get(branch, ()))
    for store in team.stores:
        assert lines("check", store) == ["ok"]
