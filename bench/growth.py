"""How costs grow with the number of files."""

import os
from pathlib import Path

import fusefs
from bench.peers import WRITABLE
from bench.rig import Contender, Rig, timed
from bench.table import Table, over

MOUNT = Contender("fusefs", WRITABLE)


def _fill(store: Path, files: int) -> None:
    with fusefs.open(store, "w") as keys:
        for number in range(files):
            keys.set(f"top/d{number // 10_000}/e{number // 100}/f{number}", b"%d" % number)
            if number % 50_000 == 49_999:
                keys.commit()


def _save(path: Path) -> None:
    with path.open("wb", buffering=0) as file:
        file.write(os.urandom(100))
        os.fsync(file.fileno())


def _rename(old: Path, new: Path) -> None:
    old.rename(new)
    descriptor = os.open(new.parent, os.O_RDONLY)
    os.fsync(descriptor)
    os.close(descriptor)


def store_growth(rig: Rig) -> list[Table]:
    folder = rig.fresh("stores")
    counts = (rig.files, 10 * rig.files, 50 * rig.files)
    stores = {f"{files:,} files": folder / f"{files}.got" for files in counts}
    for store in stores.values():
        _fill(store, int(store.stem))
    smallest, _, largest = stores
    table = Table("A Got store as it grows", [over(smallest, ours=largest)], "milliseconds")
    # More runs than elsewhere, since each is short and one sync may take ten times another.
    for run in range(3 * rig.few_runs):
        for name, store in stores.items():
            with rig.mounted(MOUNT, store) as mount:
                top, number = mount.root / "top", 1234 * (run + 1) % rig.files
                file = top / f"d{number // 10_000}/e{number // 100}/f{number}"
                seconds = {"mount": mount.seconds_to_mount, "one lookup": timed(file.stat)}
                os.mkdir(mount.root / f".snapshots/before{run}")
                seconds["one-file commit"] = timed(_save, file)
                seconds["snapshot"] = timed(os.mkdir, mount.root / f".snapshots/after{run}")
                diff = f"fusefs diff {{store}} before{run} after{run}"
                seconds["diff of one change"] = timed(rig.shell, diff, store=store)
                seconds["rename of the top"] = timed(_rename, top, top.with_name("moved"))
                _rename(top.with_name("moved"), top)
            path = file.relative_to(mount.root)
            commands = {
                "log of one file": f"fusefs log {{store}} {path}",
                "ls of one folder": f"fusefs ls -l {{store}} {path.parent}",
                "restore of one file": f"fusefs restore {{store}} before{run} {path}",
            }
            seconds |= {job: timed(rig.shell, each, store=store) for job, each in commands.items()}
            for job, value in seconds.items():
                table.add(job, name, value * 1000)
    return [table]


def directory_growth(rig: Rig) -> list[Table]:
    few, many = rig.files, 10 * rig.files
    ratio = over(f"{few:,} entries", ours=f"{many:,} entries")
    table = Table("One large directory through a mount", [ratio], "microseconds an entry")
    for format in ("got", "zip", "flux", "bcolz", "dir"):
        for entries in (few, many):
            store = rig.fresh("stores") / "store"
            rig.shell(f"fusefs init --format {format} {{store}}", store=store)
            with rig.mounted(MOUNT, store) as mount:
                # Committed first, or the smaller would be full before the store knew of it.
                rig.shell("mkdir {top}/d && sync {top}/d", top=mount.root)
                command = f"cd {{top}}; for n in $(seq {entries}); do >d/$n; done; sync d"
                seconds = {"fill": timed(rig.shell, command, top=mount.root)}
            with rig.mounted(MOUNT, store) as mount:
                seconds["list"] = timed(os.listdir, mount.root / "d")
            for job, value in seconds.items():
                table.add(f"{job} {format}", f"{entries:,} entries", value * 1e6 / entries)
    return [table]
