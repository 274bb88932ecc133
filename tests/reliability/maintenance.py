"""`gc`, `restore`, `purge` and `check --repair`, each with a store on which it has work to do."""

import random
import shutil

from msgspec import Struct
from msgspec.structs import replace

from tests.reliability.kinds import KINDS, noise, open_store
from tests.reliability.workload import State, stored_state
from tests.trees import put

JOBS = [
    *((name, job) for name, kind in KINDS.items() if kind.has_history for job in ("gc", "restore")),
    *((name, job) for name, x in KINDS.items() if x.format == "got" for job in ("repair", "purge")),
]


class Job(Struct, frozen=True):
    arguments: list
    allowed: list  # the state before, and last the state after
    secrets: list = []  # bytes that no file of the store may have afterwards

    def has_secrets(self, folder):
        files = (each.read_bytes() for each in folder.rglob("*") if each.is_file())
        return bool(self.secrets) and any(x in data for data in files for x in self.secrets)


def prepare(name, job, folder, size):
    location, rng = KINDS[name].create(folder), random.Random(size)
    secrets = []
    with open_store(location, writable=True) as store:
        for number in range(6):
            paths = [b"same", b"folder/%d" % (number % 3), b"%d" % number]
            files = {path: noise(rng, rng.randint(1, size)) for path in paths}
            put(store, files)
            secrets.append(files[b"same"][-32:])
            if number in (1, 3):
                store.add_snapshot(f"s{number}")
        before = stored_state(store)
    if job == "restore":
        after = replace(before, files=before.snapshots["s1"])
        assert after != before
        return Job(["restore", location, "s1"], [before, after])
    if job == "purge":

        def purged(files):
            return {x: data for x, data in files.items() if not x.startswith((b"same", b"folder"))}

        after = State(purged(before.files), {x: purged(y) for x, y in before.snapshots.items()})
        return Job(["purge", "--yes", location, "same", "folder"], [before, after], secrets)
    if job == "gc":
        return Job(["gc", "--keep", "0", location], [before])
    shutil.rmtree(location / "index", ignore_errors=True)
    (location / "refs").unlink()
    # A recent pack ends in its tables.
    for pack in (location / "recent").iterdir():
        pack.write_bytes(pack.read_bytes()[:-4096])
    return Job(["check", "--repair", location], [before])
