"""Writing through a mount: copying files in, many small syncs, a database, and small writes."""

import os
import random
import sqlite3
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path

from bench.peers import WRITABLE
from bench.rig import Contender, Rig, timed
from bench.table import BASELINE, Table, costs_table, over

FILES = 500
ROWS, ROW_BYTES, UPDATES = 20_000, 200, 100
BLOCKS = 16_384

_FORMATS = {".got": "a Got store", ".zip": "a ZIP"}
_PLAIN = Contender("--no-xattr", WRITABLE, "fusefs init {store}")
_DEFAULT = replace(_PLAIN, name="fusefs", mount=WRITABLE.replace(" --no-xattr", ""))
_JUICEFS = Contender(
    "juicefs",
    "juicefs mount --no-usage-report --no-agent --no-syslog --no-bgjob --backup-meta 0 "
    "--metrics 127.0.0.1:0 --cache-size 0 sqlite3://{store}/meta.db {point}",
    "mkdir {store} && juicefs format --no-agent --storage file --bucket {store}/ "
    "--compress lz4 sqlite3://{store}/meta.db bench",
    most_runs=3,
)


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


def _race(
    rig: Rig, title: str, jobs: list[str], measure: Callable[[str, Contender, Path], float]
) -> list[Table]:
    """Gives a table for each format, and the costs. Every job begins with an empty store."""
    ratios = [over("juicefs"), over("juicefs", ours=_PLAIN.name), over(BASELINE, ours=_PLAIN.name)]
    tables = {suffix: Table(f"{title} {name}", ratios) for suffix, name in _FORMATS.items()}
    costs = costs_table()
    ours = [_DEFAULT, _PLAIN, *rig.as_baseline(_PLAIN)]
    everyone = [*(replace(each, suffix=suffix) for suffix in tables for each in ours), _JUICEFS]
    wanted = [job for job in jobs if not rig.jobs or job in rig.jobs]
    for run, job, contender in product(range(rig.runs), wanted, rig.present(everyone)):
        # JuiceFS takes as long over the small files as all the others together.
        is_slow = contender is _JUICEFS and job == "write-small"
        if not contender.is_in(run) or (is_slow and run):
            continue
        folder = rig.fresh("stores")
        store = folder / f"{contender.name.lstrip('-')}{contender.suffix}"
        rig.shell(contender.create + " && sync", store=store)
        seconds = measure(job, contender, store)
        for suffix, table in tables.items():
            if contender.suffix in (suffix, ""):
                table.add(job, contender.name, seconds)
        if contender.name in (_DEFAULT.name, _JUICEFS.name):
            size = sum(each.stat().st_size for each in folder.rglob("*") if each.is_file())
            costs.add(f"{job}, MiB stored", store.name, size / (1 << 20))
    return [*tables.values(), costs]


def write(rig: Rig) -> list[Table]:
    def copy_in(job: str, contender: Contender, store: Path) -> float:
        part = rig.corpus / job.removeprefix("write-")
        rig.warm(part)
        with rig.mounted(contender, store) as mount:
            rig.back_memory(job)
            start = time.perf_counter()
            rig.shell("cp -r {part} {top}", part=part, top=mount.root)
        rig.shell("sync -f {folder}", folder=store.parent)
        return time.perf_counter() - start

    return _race(rig, "Writing to", ["write-small", "write-big"], copy_in)


def work(rig: Rig) -> list[Table]:
    jobs: dict[str, Callable[[Path], None]] = {
        "fsync-small": fsync_small,
        "sqlite": sqlite,
        "write-4k": partial(write_4k, rig),
    }

    def work_in(job: str, contender: Contender, store: Path) -> float:
        with rig.mounted(contender, store) as mount:
            rig.back_memory(job)
            return timed(jobs[job], mount.root)

    rig.warm(rig.corpus / "big")
    return _race(rig, "Working in", list(jobs), work_in)
