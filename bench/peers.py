"""fusefs beside other programs that do the same job."""

import os
import random
import shlex
import time
import zipfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from bench.rig import Contender, Rig, timed
from bench.table import Over, Table

READ_ONLY = "fusefs mount --foreground --read-only {store} {point}"
WRITABLE = "fusefs mount --foreground --no-xattr {store} {point}"

GOT = Contender("fusefs", READ_ONLY, "fusefs copy --format got {source} {store}")
ZIP_READERS = [
    Contender("fusefs", READ_ONLY),
    Contender("mount-zip", "mount-zip -f -o notrim {store} {point}"),
    Contender("fuse-zip", "fuse-zip -f -r {store} {point}", shuffles=False),
    Contender("ratarmount", "ratarmount -f --index-file :memory: {store} {point}", shuffles=False),
]
FLOOR = Contender("floor", "python -m bench.floor {store} {point}")
RESTIC = Contender(
    "restic",
    "restic -q -r {store} mount {point}",
    "restic -q -r {store} init && cd {source} && restic -q -r {store} backup .",
    inside="snapshots/latest",
    shuffles=False,
)
BORG = Contender(
    "borg",
    "borg mount -f {store}::one {point}",
    "borg init -e none {store} && cd {source} && borg create -C zstd {store}::one .",
    shuffles=False,
)
SQUASHFUSE = Contender(
    "squashfuse",
    "squashfuse_ll -f {store} {point}",
    "mksquashfs {source} {store} -comp zstd -Xcompression-level 3 -quiet -no-progress",
)
WRITERS = [
    Contender("fusefs-got", WRITABLE, "fusefs init {store}", suffix=".got"),
    Contender("fusefs-zip", WRITABLE, "fusefs init {store}", suffix=".zip"),
    Contender(
        "juicefs",
        "juicefs mount --no-usage-report --no-agent --no-syslog --no-bgjob --backup-meta 0 "
        "--metrics 127.0.0.1:0 --cache-size 0 sqlite3://{store}/meta.db {point}",
        "mkdir {store} && juicefs format --no-agent --storage file --bucket {store}/ "
        "--compress lz4 sqlite3://{store}/meta.db bench",
    ),
    Contender("fuse-zip", "fuse-zip -f {store} {point}", suffix=".zip"),
]


def read_jobs(rig: Rig) -> dict[str, Callable[[Path], object]]:
    """Each returns something that shows that it did the work, to compare with the corpus's."""

    def stream(name: str) -> Callable[[Path], str]:
        return lambda root: rig.shell(
            "LC_ALL=C dd if={file} of=/dev/null bs=1M 2>&1 | tail -1 | cut -d' ' -f1",
            file=root / name,
        )

    def seek(root: Path) -> list[bytes]:
        rng = random.Random(2)
        with open(root / "text/log", "rb", buffering=0) as file:
            last = os.fstat(file.fileno()).st_size - 4096
            return [os.pread(file.fileno(), 4096, rng.randrange(last)) for _ in range(100)]

    names = sorted(rig.shell("cd {top} && find small -type f", top=rig.corpus).split())
    random.Random(3).shuffle(names)
    order = rig.scratch / "order"
    order.write_text("\n".join(names))

    def shuffled(root: Path) -> str:
        """Four loaders, as a training job has."""
        loaders = f"xargs -a {{order}} -P 4 -n {-(-len(names) // 4)} cat"
        return rig.shell(f"cd {{top}} && {loaders} | wc -c", top=root, order=order)

    return {
        "walk": lambda root: rig.shell(
            "find {top}/small -type f -printf '%s\\n' | wc -l", top=root
        ),
        "read-small": lambda root: rig.shell("tar cf - -C {top} small | wc -c", top=root),
        "read-shuffled": shuffled,
        "read-big": stream("big/noise"),
        "read-text": stream("text/log"),
        "seek-text": seek,
    }


def race_reads(rig: Rig, table: Table, stores: dict[Contender, Path], *only: str) -> None:
    wanted = only or rig.jobs
    jobs = {name: job for name, job in read_jobs(rig).items() if not wanted or name in wanted}
    expected = {name: job(rig.corpus) for name, job in jobs.items()}

    def run(contender: Contender, name: str, root: Path) -> float:
        start = time.perf_counter()
        if jobs[name](root) != expected[name]:
            raise SystemExit(f"{contender.name} gave a wrong result for {name}")
        return time.perf_counter() - start

    os.sync()
    for _ in range(rig.runs):
        for contender, store in stores.items():
            ready, peak = [], 0.0
            rig.warm(store)
            for name in (each for each in jobs if contender.shuffles or each != "read-shuffled"):
                with rig.mounted(contender, store) as mount:
                    rig.back_memory(name)
                    table.add(name, contender.name, run(contender, name, mount.root))
                    if name == "read-shuffled":
                        table.add("read-again", contender.name, run(contender, name, mount.root))
                    ready.append(mount.seconds_to_mount)
                    peak = max(peak, mount.memory_mib())
            table.add("mount", contender.name, sorted(ready)[len(ready) // 2])
            table.add("peak MiB", contender.name, peak)


def zip_read(rig: Rig) -> None:
    archive = rig.corpus.with_suffix(".zip")
    if not archive.exists():
        command = "cd {source} && zip -qr1 {store} small text && zip -qr0 {store} big"
        rig.shell(command, source=rig.corpus, store=archive)
    table = Table("Reading a ZIP, in seconds", "Reading a ZIP")
    stores = dict.fromkeys(rig.present(ZIP_READERS), archive)
    race_reads(rig, table, stores | dict.fromkeys(rig.present([FLOOR]), rig.corpus))
    targets = {"walk": 0.5, "read-small": 0.7, "read-big": 1.0, "read-text": 0.8, "seek-text": 0.8}
    shuffled = {"read-shuffled": Over(("mount-zip",), 0.9)}
    table.show(["fusefs"], [each.name for each in ZIP_READERS[1:]], targets | shuffled)


def filled(rig: Rig, contenders: list[Contender], source: Path) -> dict[Contender, Path]:
    folder = rig.fresh("stores")
    stores = {each: folder / each.name for each in contenders}
    for contender, store in stores.items():
        rig.shell(contender.create, source=source, store=store)
    return stores


def got_read(rig: Rig) -> None:
    table = Table("Reading a Got store, in seconds", "Reading a Got store")
    stores = filled(rig, rig.present([GOT, RESTIC, BORG, SQUASHFUSE]), rig.corpus)
    race_reads(rig, table, stores | dict.fromkeys(rig.present([FLOOR]), rig.corpus))
    targets = {
        "walk": 0.7,
        "read-small": 0.5,
        "read-shuffled": Over(("squashfuse",), 0.6),
        "read-again": Over(("squashfuse",), 1.0),
        "read-big": (0.5, Over(("squashfuse",), 1.25)),
        "read-text": 1.0,
        "seek-text": 0.5,
    }
    table.show(["fusefs"], ["restic", "borg"], targets)


def encrypted(rig: Rig) -> None:
    table = Table("Reading an encrypted Got store, in seconds")
    password = rig.scratch / "password"
    password.write_text("benchmark")
    given = f" --password-file {shlex.quote(str(password))}"
    sealed = Contender("encrypted", GOT.mount + given, f"{GOT.create} --encrypt{given}")
    race_reads(rig, table, filled(rig, [sealed, replace(GOT, name="plain")], rig.corpus))
    table.show(["encrypted"], ["plain"], dict.fromkeys(read_jobs(rig), 1.25))


def write(rig: Rig) -> None:
    table = Table(
        "Writing, until the daemon has exited and the disk has the data, in seconds", "Writing"
    )

    def copy_in(contender: Contender, store: Path, part: str) -> float:
        with rig.mounted(contender, store) as mount:
            rig.back_memory(f"write-{part}")
            start = time.perf_counter()
            rig.shell("cp -r {part} {top}", part=rig.corpus / part, top=mount.root)
        rig.shell("sync -f {folder}", folder=store.parent)
        return time.perf_counter() - start

    contenders = rig.present(WRITERS)
    parts = [part for part in ("small", "big") if not rig.jobs or f"write-{part}" in rig.jobs]
    for _ in range(rig.runs):
        for contender in contenders:
            for part in parts:
                store = rig.fresh("stores") / f"store{contender.suffix}"
                rig.shell(contender.create + " && sync", store=store)
                rig.warm(rig.corpus / part)
                table.add(f"write-{part}", contender.name, copy_in(contender, store, part))
    table.show(["fusefs-got", "fusefs-zip"], ["juicefs"], {"write-small": 0.6, "write-big": 0.9})


def copy(rig: Rig) -> None:
    table = Table("Storing the small files without a mount, in seconds", "Copying in")
    ours = replace(GOT, create="fusefs init {store} && fusefs copy {source} {store}")
    contenders = rig.present([ours, RESTIC, BORG])
    for _ in range(rig.runs):
        for contender in contenders:
            paths = {"source": rig.corpus / "small", "store": rig.fresh("stores") / "store"}
            rig.fresh("cache"), rig.fresh("borg")
            make, fill = contender.create.split(" && ", 1)
            rig.shell(make + " && sync", **paths)
            rig.warm(paths["source"])
            rig.back_memory("copy")
            table.add("copy", contender.name, timed(rig.shell, fill, **paths))
    table.show(["fusefs"], ["restic", "borg"], {"copy": 1.0})


def zip_open(rig: Rig) -> None:
    entries, folder = 200_000, rig.fresh("stores")
    for name, count in (("few.zip", 1), ("many.zip", entries)):
        with zipfile.ZipFile(folder / name, "w") as archive:
            for number in range(count):
                archive.writestr(f"d{number % 20}/e{number // 2000}/f{number}.txt", b"%d" % number)
    table = Table(f"Mounting a ZIP of {entries:,} entries")
    for _ in range(rig.runs):
        for contender in rig.present(ZIP_READERS[:2]):
            with rig.mounted(contender, folder / "few.zip") as mount:
                floor = mount.memory_mib("VmRSS")
            with rig.mounted(contender, folder / "many.zip") as mount:
                table.add("seconds until ready", contender.name, mount.seconds_to_mount)
                cost = (mount.memory_mib("VmRSS") - floor) * (1 << 20) / entries
                table.add("bytes an entry", contender.name, cost)
    table.show(["fusefs"], ["mount-zip"], {"seconds until ready": 1.0})
