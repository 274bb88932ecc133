"""What a program that syncs often asks of the disk, as strace sees the daemon."""

import os
import random
import sqlite3
from contextlib import closing

import pytest

from tests.reliability.disk import Naming, Sync, Write
from tests.reliability.kinds import KINDS
from tests.reliability.recording import Recording
from tests.trees import stored_size


@pytest.fixture
def point(point):
    point.is_timed = False  # or a slow run would count the timer's commits too
    return point


def costs(point, folder, count, job, warming=8):
    """Syncs, bytes written and changes of names for each call of `job`, with the unmount's."""
    for number in range(warming):
        job(number)
    recording = Recording(point.daemon.process.pid, folder)
    for number in range(warming, warming + count):
        job(number)
    point.unmount()
    recording.finish()
    syncs, writes, names = (
        [step for step in recording.steps if isinstance(step, kind)]
        for kind in (Sync, Write, Naming)
    )
    found = len(syncs) / count, sum(len(each.data) for each in writes) / count, len(names) / count
    print("{:.2f} syncs, {:.0f} bytes, {:.2f} names".format(*found))
    return found


@pytest.mark.parametrize(
    ("name", "most_syncs", "most_bytes", "most_stored"),
    [("got", 2.1, 14_000, 5500), ("got-encrypted", 2.1, 16_000, 6000), ("zip", 3, 6000, 250)],
)
def test_a_small_file_that_is_synced(name, most_syncs, most_bytes, most_stored, point, tmp_path):
    store = KINDS[name].create(tmp_path / "disk")
    top = point.mount(store)

    def save(number):
        with open(top / f"f{number}", "wb", buffering=0) as file:
            file.write(b"%03d\n" % number * 25)
            os.fsync(file.fileno())

    syncs, written, names = costs(point, store.parent, 60, save)
    assert 2 <= syncs <= most_syncs and written <= most_bytes and names <= 0.2
    assert stored_size(store) <= 68 * most_stored


def test_a_sqlite_transaction_is_three_small_commits(point, tmp_path):
    store, rng = KINDS["got"].create(tmp_path / "disk"), random.Random(0)
    path = point.mount(store) / "db"
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("create table t(key integer primary key, value)")
        database.executemany("insert into t values(null, ?)", [[rng.randbytes(200)]] * 5000)

    def update(_):
        with closing(sqlite3.connect(path)) as database, database:
            row = rng.randbytes(200), rng.randrange(1, 5000)
            database.execute("update t set value = ? where key = ?", row)

    syncs, written, names = costs(point, store.parent, 20, update)
    assert 6 <= syncs <= 6.5 and written <= 50_000 and names <= 0.6


@pytest.mark.parametrize("name", ["got", "zip"])
@pytest.mark.parametrize("step", [4096, 1 << 20])
def test_a_large_file_takes_a_few_syncs_however_it_is_written(name, step, point, tmp_path):
    store, rng = KINDS[name].create(tmp_path / "disk"), random.Random(0)
    top, size = point.mount(store), 5 << 20

    def save(number):
        with open(top / f"f{number}", "wb", buffering=0) as file:
            for _ in range(size // step):
                file.write(rng.randbytes(step))
            os.fsync(file.fileno())

    syncs, written, _ = costs(point, store.parent, 1, save, warming=1)
    assert 2 <= syncs <= 8 and size <= written <= 1.05 * size
