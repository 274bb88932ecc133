"""What programs that live in a mount do: many small syncs, a database, and small writes."""

import os
import random
import sqlite3
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path

from bench.peers import WRITERS
from bench.rig import Rig, timed
from bench.table import Table

FILES = 500
ROWS, ROW_BYTES, UPDATES = 20_000, 200, 100
BLOCKS = 16_384


def fsync_small(top: Path) -> None:
    for number in range(FILES):
        descriptor = os.open(top / f"f{number}", os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o666)
        os.write(descriptor, 30 * f"{number}\n".encode())
        os.fsync(descriptor)
        os.close(descriptor)


def sqlite(top: Path) -> None:
    """One transaction fills a table, and then each changes one row."""
    rng = random.Random(4)
    with closing(sqlite3.connect(top / "rows.db")) as database:
        database.execute("CREATE TABLE rows (id INTEGER PRIMARY KEY, value)")
        rows = ((number, rng.randbytes(ROW_BYTES)) for number in range(ROWS))
        database.executemany("INSERT INTO rows VALUES (?, ?)", rows)
        database.commit()
        for _ in range(UPDATES):
            row = rng.randbytes(ROW_BYTES), rng.randrange(ROWS)
            database.execute("UPDATE rows SET value = ? WHERE id = ?", row)
            database.commit()


def write_4k(rig: Rig, top: Path) -> None:
    command = f"dd if={{noise}} of={{copy}} bs=4096 count={BLOCKS} conv=fsync"
    rig.shell(command, noise=rig.corpus / "big/noise", copy=top / "copy")


def work(rig: Rig) -> None:
    jobs: dict[str, Callable[[Path], None]] = {
        "fsync-small": fsync_small,
        "sqlite": sqlite,
        "write-4k": partial(write_4k, rig),
    }
    jobs = {name: job for name, job in jobs.items() if not rig.jobs or name in rig.jobs}
    title = "Working in a mount of {}, until the last sync has returned, in seconds"
    got = Table(title.format("a Got store"), chart_as="Working in a Got store")
    archive = Table(title.format("a ZIP"), chart_as="Working in a ZIP")
    tables = {"fusefs-got": [got], "fusefs-zip": [archive], "juicefs": [got, archive]}
    contenders = rig.present([each for each in WRITERS if each.name in tables])
    rig.warm(rig.corpus / "big")
    for _ in range(rig.runs):
        for name, job in jobs.items():
            for contender in contenders:
                folder = rig.fresh("stores")
                store = folder / f"store{contender.suffix}"
                rig.shell(contender.create + " && sync", store=store)
                with rig.mounted(contender, store) as mount:
                    rig.back_memory(name)
                    seconds = timed(job, mount.root)
                size = sum(each.stat().st_size for each in folder.rglob("*") if each.is_file())
                for table in tables[contender.name]:
                    table.add(name, contender.name, seconds)
                    table.add(f"MiB stored by {name}", contender.name, size / (1 << 20))
    ours = {"fsync-small": 1.2, "write-4k": 1.3}
    got.show(["fusefs-got"], ["juicefs"], ours | {"sqlite": 0.6})
    archive.show(["fusefs-zip"], ["juicefs"], ours)
