"""`gc`, `restore` and `check --repair`, each with a store on which it has work to do."""

import random
import shutil

from msgspec import Struct
from msgspec.structs import replace

from tests.reliability.kinds import KINDS, noise, open_store
from tests.reliability.workload import stored_state
from tests.trees import put

JOBS = [
    *((name, job) for name, kind in KINDS.items() if kind.has_history for job in ("gc", "restore")),
    *((name, "repair") for name, kind in KINDS.items() if kind.format == "got"),
]


class Job(Struct, frozen=True):
    arguments: list
    allowed: list  # the state before, and last the state after


def prepare(name, job, folder, size):
    location, rng = KINDS[name].create(folder), random.Random(size)
    with open_store(location, writable=True) as store:
        for number in range(6):
            paths = [b"same", b"folder/%d" % (number % 3), b"%d" % number]
            put(store, {path: noise(rng, rng.randint(1, size)) for path in paths})
            if number in (1, 3):
                store.add_snapshot(f"s{number}")
        before = stored_state(store)
    if job == "restore":
        after = replace(before, files=before.snapshots["s1"])
        assert after != before
        return Job(["restore", location, "s1"], [before, after])
    if job == "gc":
        return Job(["gc", "--keep", "0", location], [before])
    shutil.rmtree(location / "index", ignore_errors=True)
    (location / "refs").unlink()
    # A recent pack ends in its tables.
    for pack in (location / "recent").iterdir():
        pack.write_bytes(pack.read_bytes()[:-4096])
    return Job(["check", "--repair", location], [before])
